package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/drive"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
	"github.com/signalbox-gateway/signalbox/loadtest/rig"
)

// A comparison is one run of this command.
type comparison struct {
	*options
	servers  []*server
	tables   []table
	machine  string
	versions []string // of the peers

	runs          map[key]result.Runs // without those that failed
	failures      []string
	gatewayFailed bool
}

func newComparison(o *options) *comparison {
	servers := o.allServers()
	return &comparison{options: o, servers: servers, tables: o.selectTables(servers), runs: map[key]result.Runs{}}
}

// measure runs the rounds. Each starts every series with another server, so that none always follows the same one.
func (c *comparison) measure(ctx context.Context) error {
	start, round := time.Now(), c.schedule()
	lengths := make([]time.Duration, len(round)) // of each series: estimated, then as last measured
	var length time.Duration
	for i, jobs := range round {
		lengths[i] = c.estimate(jobs)
		length += lengths[i]
	}
	limit := cmp.Or(c.TimeLimit, math.MaxInt64)
	fmt.Fprintf(os.Stderr, "This takes about %s on a quiet machine, at %s a round. The results in %s are updated after every run.\n",
		min(length*time.Duration(c.Rounds), limit).Round(time.Second), length.Round(time.Second), c.Out)
	if err := c.findLatencyRate(ctx, round); err != nil {
		return err
	}
	for n := range c.Rounds {
		for i, jobs := range round {
			if time.Since(start)+lengths[i] > limit {
				fmt.Fprintf(os.Stderr, "Stopped in round %d, to stay within %s.\n", n+1, c.TimeLimit)
				return nil
			}
			fmt.Fprintf(os.Stderr, "Round %d of %d, at %s\n", n+1, c.Rounds, time.Since(start).Round(time.Second))
			began, first := time.Now(), n%len(jobs)
			if err := c.runInTurn(ctx, slices.Concat(jobs[first:], jobs[:first])); err != nil {
				return err
			}
			lengths[i] = time.Since(began)
		}
	}
	return nil
}

// findLatencyRate sets the rate of the latency trial to half of the fastest peer's top rate in rooms.
func (c *comparison) findLatencyRate(ctx context.Context, round [][]job) error {
	jobs := slices.DeleteFunc(slices.Concat(round...), func(j job) bool { return !slices.Contains(j.trials, "latency") })
	if c.LatencyRate > 0 || len(jobs) == 0 {
		return nil
	}
	if isPeer := func(j job) bool { return j.server.isPeer() }; slices.ContainsFunc(jobs, isPeer) {
		jobs = slices.DeleteFunc(jobs, func(j job) bool { return !isPeer(j) })
	}
	var failed error
	for _, j := range jobs {
		j.trials = []string{"rooms"}
		results, err := c.run(ctx, j, nil)
		if err == nil {
			c.LatencyRate = max(c.LatencyRate, float64(results[0].Sent)/results[0].Seconds/2)
		}
		failed = errors.Join(failed, err)
	}
	if c.LatencyRate == 0 {
		return fmt.Errorf("find the rate for the latency workload: %w", failed)
	}
	return nil
}

// runInTurn runs the jobs of one series, and writes the results after each.
func (c *comparison) runInTurn(ctx context.Context, jobs []job) error {
	// Memory is the growth from before the first connection. A runtime may still give back what starting took, which
	// would count in its favour, so these servers all start now and settle together.
	early := make([]*rig.Server, len(jobs))
	if slices.ContainsFunc(jobs, job.readsMemory) {
		for i, j := range jobs {
			early[i], _ = c.start(ctx, j)
			if early[i] != nil { // run tries again, and reports a failure
				defer early[i].Stop()
			}
		}
		_ = drive.Sleep(ctx, c.Settle) // the next run reports a cancellation
	}
	for i, j := range jobs {
		results, err := c.run(ctx, j, early[i])
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		c.record(j, results, err)
		if err := c.write(); err != nil {
			return err
		}
	}
	return nil
}

// run carries out a job on p, or on a new process if p is nil, and stops the process. It returns the results of the
// trials that passed, and the error of the first that did not.
func (c *comparison) run(ctx context.Context, j job, p *rig.Server) (results []*result.Result, err error) {
	if p == nil {
		p, err = c.start(ctx, j)
		if err != nil {
			return nil, err
		}
		time.Sleep(rig.StartUp)
	}
	defer p.Stop()
	runtime.GC() // the generator should not collect the last job's connections during this one
	results, err = drive.RunSeries(ctx, c.plans(j, p.Address, p.Admin, p.PID())...)
	if err != nil {
		return nil, err
	}
	err = results[len(results)-1].Err()
	if err != nil {
		results = results[:len(results)-1]
	}
	return results, err
}

func (c *comparison) record(j job, results []*result.Result, err error) {
	suffix := ""
	if j.tls {
		suffix = " with TLS"
	}
	for i, r := range results {
		k, f := key{j.tls, j.trials[i], j.server.name}, r.Figures
		c.runs[k] = append(c.runs[k], r)
		fmt.Fprintf(os.Stderr, "  %-16s %-21s %8s %11s/s  p99 %8s %7s B/conn  server %3.0f%%  generator %3.0f%%\n", k.trial+suffix, k.server,
			nanoseconds(f.CPUPerOperation), result.Round(f.PerSecond), result.Micros(float64(f.P99)), result.Round(f.MemoryPerConnection),
			100*f.ServerCores, 100*r.Generator.Busy)
	}
	if err != nil {
		failure := fmt.Sprintf("%s, %s%s: %s", j.server.name, j.trials[len(results)], suffix, strings.Join(strings.Fields(err.Error()), " "))
		fmt.Fprintln(os.Stderr, "  FAILED:", failure)
		c.failures = append(c.failures, failure)
		c.gatewayFailed = c.gatewayFailed || !j.server.isPeer()
	}
}
