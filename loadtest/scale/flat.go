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
	"github.com/signalbox-gateway/signalbox/loadtest/rig"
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
	// setup returns the gateway's loops and the load for a size.
	setup   func(size int) (loops int, load drive.Config)
	columns []column
}

type column struct {
	title, workload string
	figure          result.Figure
}

func (c *flatCmd) series() []series {
	const holders = 1000
	perDelivery := column{"CPU per delivery, ns", "rooms", result.CPU}
	perSubscription := func(figure result.Figure) result.Figure {
		return func(r *result.Result) float64 { return figure(r) * float64(r.Connections) / float64(r.Subscriptions) }
	}
	return []series{{
		"Rooms of four on one loop.", "Connections", c.Connections,
		func(size int) (int, drive.Config) { return 1, drive.Config{Connections: size} },
		[]column{perDelivery, {"CPU per connection, ns", "idle", result.CPU}, {"Memory per connection, B", "idle", result.Memory}},
	}, {
		"1,000 connections in rooms of four on one loop; each room's messages go round all its topics.", "Subscriptions", c.Subscriptions,
		func(size int) (int, drive.Config) {
			return 1, drive.Config{Connections: holders, Topics: max(size/holders, 1)}
		},
		[]column{
			perDelivery,
			{"CPU per subscription, ns", "idle", perSubscription(result.CPU)},
			{"Memory per subscription, B", "idle", perSubscription(result.Memory)},
		},
	}, {
		"The burst workload: one topic, 1,000 subscribers, four senders.", "Loops", c.Loops,
		func(size int) (int, drive.Config) { return size, drive.Config{} },
		[]column{{perDelivery.title, "burst", result.CPU}},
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

func (c *flatCmd) measure(ctx context.Context, s series) (map[trial]result.Runs, error) {
	runs := map[trial]result.Runs{}
	for round := range c.Rounds {
		for _, size := range s.sizes {
			fmt.Fprintf(os.Stderr, "round %d/%d  %s: %d\n", round+1, c.Rounds, s.unit, size)
			for _, col := range s.columns {
				t := trial{size, col.workload}
				if len(runs[t]) > round { // an earlier column has run it
					continue
				}
				r, err := c.run(ctx, s, t)
				if err != nil {
					return nil, fmt.Errorf("%s %d: %w", s.unit, size, err)
				}
				runs[t] = append(runs[t], r)
			}
		}
	}
	return runs, nil
}

// run carries out a trial on a new gateway.
func (c *flatCmd) run(ctx context.Context, s series, t trial) (*result.Result, error) {
	loops, load := s.setup(t.size)
	gateway, err := rig.Gateway(c.Signalbox, "off", "--loops", strconv.Itoa(loops)).Start(ctx)
	if err != nil {
		return nil, err
	}
	defer gateway.Stop()
	time.Sleep(rig.StartUp)
	load.Workload, load.Duration, load.Loops = t.workload, c.Duration, 1
	load.URLs, load.PIDs = []string{gateway.Address}, []int{gateway.PID()}
	r, err := drive.Run(ctx, drive.Plan{Config: load})
	if err != nil {
		return nil, err
	}
	return r, r.Err()
}

func (s series) table(runs map[trial]result.Runs) string {
	head := []string{s.unit}
	for _, col := range s.columns {
		head = append(head, col.title)
	}
	rows := [][]string{head}
	for _, size := range s.sizes {
		row := []string{result.Count(int64(size))}
		for _, col := range s.columns {
			median, first := runs[trial{size, col.workload}].Median(col.figure), runs[trial{s.sizes[0], col.workload}].Median(col.figure)
			row = append(row, fmt.Sprintf("%s (%.2f)", result.Round(median), median/first))
		}
		rows = append(rows, row)
	}
	return result.Table(rows)
}
