package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/drive"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/rig"
)

type flatCmd struct {
	Signalbox     string        `arg:"" default:"bin/signalbox" type:"path" help:"The signalbox binary."`
	Connections   []int         `default:"1500,5000,15000" help:"Connections, in rooms of four."`
	Subscriptions []int         `default:"10000,100000,1000000" help:"Subscriptions, held by 1,000 connections in rooms of four."`
	Loops         []int         `default:"1,2" help:"Loops of a gateway that serves one hot topic."`
	Rounds        int           `default:"3" help:"Runs of each size; the median stands."`
	Duration      time.Duration `default:"2s" help:"Measured traffic in each run, and silence before memory is read."`
}

// A series is one table: a row for each size, a column for each figure.
type series struct {
	title, unit string
	sizes       []int
	// setup returns the gateway's loops and the plan for a size.
	setup   func(size int) (loops int, plan drive.Plan)
	columns []column
}

type column struct {
	title, workload string
	figure          func(*result.Result) float64
}

func (c *flatCmd) series() []series {
	const holders = 1000
	perDelivery := column{"CPU per delivery, ns", "rooms", rig.CPU}
	perSubscription := func(figure func(*result.Result) float64) func(*result.Result) float64 {
		return func(r *result.Result) float64 { return figure(r) * float64(r.Connections) / float64(r.Subscriptions) }
	}
	return []series{{
		"Rooms of four on one loop.", "Connections", c.Connections,
		func(size int) (int, drive.Plan) { return 1, drive.Plan{Connections: size} },
		[]column{perDelivery, {"CPU per connection, ns", "idle", rig.CPU}, {"Memory per connection, B", "idle", rig.Memory}},
	}, {
		"1,000 connections in rooms of four on one loop; each room's messages go round all its topics.", "Subscriptions", c.Subscriptions,
		func(size int) (int, drive.Plan) {
			return 1, drive.Plan{Connections: holders, Topics: max(size/holders, 1)}
		},
		[]column{
			perDelivery,
			{"CPU per subscription, ns", "idle", perSubscription(rig.CPU)},
			{"Memory per subscription, B", "idle", perSubscription(rig.Memory)},
		},
	}, {
		"The burst workload: one topic, 1,000 subscribers, four senders.", "Loops", c.Loops,
		func(size int) (int, drive.Plan) { return size, drive.Plan{} },
		[]column{{perDelivery.title, "burst", rig.CPU}},
	}}
}

func (c *flatCmd) Run(ctx context.Context) error {
	if c.Rounds < 1 {
		return errors.New("--rounds must be at least 1")
	}
	for _, s := range c.series() {
		if len(s.sizes) == 0 {
			continue
		}
		runs, err := c.measure(ctx, s)
		if err != nil {
			return err
		}
		fmt.Printf("%s Medians of %d, and in brackets their ratio to the first row.\n\n%s\n", s.title, c.Rounds, s.table(runs))
	}
	return nil
}

type trial struct {
	size     int
	workload string
}

func (c *flatCmd) measure(ctx context.Context, s series) (map[trial][]*result.Result, error) {
	runs := map[trial][]*result.Result{}
	for round := range c.Rounds {
		for _, size := range s.sizes {
			fmt.Fprintf(os.Stderr, "round %d/%d  %s: %d\n", round+1, c.Rounds, s.unit, size)
			for _, col := range s.columns {
				t := trial{size, col.workload}
				if len(runs[t]) > round { // an earlier column has run it
					continue
				}
				loops, plan := s.setup(size)
				plan.Workload, plan.Duration, plan.Loops = col.workload, c.Duration, 1
				r, err := rig.Measure(ctx, rig.Gateway(c.Signalbox, "--loops", strconv.Itoa(loops)), plan)
				if err == nil {
					err = r.Err()
				}
				if err != nil {
					return nil, fmt.Errorf("%s %d: %w", s.unit, size, err)
				}
				runs[t] = append(runs[t], r)
			}
		}
	}
	return runs, nil
}

func (s series) table(runs map[trial][]*result.Result) string {
	head := []string{s.unit}
	for _, col := range s.columns {
		head = append(head, col.title)
	}
	var rows [][]string
	for _, size := range s.sizes {
		row := []string{result.Count(int64(size))}
		for _, col := range s.columns {
			median := rig.Median(runs[trial{size, col.workload}], col.figure)
			first := rig.Median(runs[trial{s.sizes[0], col.workload}], col.figure)
			row = append(row, fmt.Sprintf("%s (%.2f)", result.Round(median), median/first))
		}
		rows = append(rows, row)
	}
	return rig.Table(head, rows)
}
