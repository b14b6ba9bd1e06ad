// Command compare measures Signalbox against y-webrtc's own server, and against the same protocol on Bun and on
// uWebSockets.js. Every run starts a new server process; the servers take turns, and each figure is a median.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/alecthomas/kong"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/drive"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/rig"
)

type options struct {
	Signalbox string `arg:"" default:"bin/signalbox" type:"path" help:"The signalbox binary."`

	Workloads []string `default:"${workloads}" enum:"${workloads}" help:"Workloads to run."`
	Servers   []string `default:"${servers}" enum:"${servers}" help:"Servers to measure."`
	Baseline  string   `type:"existingfile" placeholder:"BINARY" help:"Another build of signalbox to measure as well."`

	Rounds   int           `default:"5" help:"Runs of each workload on each server."`
	Duration time.Duration `default:"1.2s" help:"Measured traffic in each run."`
	Warmup   time.Duration `default:"400ms" help:"Traffic before that."`
	Settle   time.Duration `default:"2s" help:"Silence before the memory of idle connections is read."`
	Scale    float64       `default:"1" help:"Factor on the number of connections, for a quick try."`

	Pin          bool `default:"true" negatable:"" help:"Pin server and generator to one core each, with taskset."`
	ServerCPU    int  `default:"0" help:"The server's core."`
	GeneratorCPU int  `default:"1" help:"The generator's core."`

	Dir string `default:"loadtest/compare" help:"The directory of package.json and the peers."`
	Out string `default:"dist/compare" help:"The directory for compare.md, compare.json and compare.svg."`
}

func main() {
	var o options
	cli := kong.Parse(&o, kong.Name("compare"), kong.Description("Measure Signalbox against its peers."), kong.Vars{
		"workloads": "burst,single,rooms,idle,latency,connect",
		"servers":   "signalbox,signalbox-write,signalbox-packet,bun,uws,y-webrtc",
	})
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := o.run(ctx)
	stop()
	cli.FatalIfErrorf(err)
}

func (o *options) run(ctx context.Context) error {
	if o.Rounds < 1 || o.Scale <= 0 {
		return errors.New("--rounds and --scale must be more than 0")
	}
	if _, err := os.Stat(o.Signalbox); err != nil {
		return err
	}
	if err := os.MkdirAll(o.Out, 0o755); err != nil {
		return err
	}
	c := &comparison{options: o, servers: o.servers(), runs: map[key][]*result.Result{}}
	for _, w := range workloads {
		if slices.Contains(o.Workloads, w.name) {
			c.workloads = append(c.workloads, w)
		}
	}
	if slices.ContainsFunc(c.servers, server.isPeer) {
		if err := install(ctx, o.Dir); err != nil {
			return err
		}
	}
	c.method = c.describeMethod(ctx)
	if err := o.pinGenerator(ctx); err != nil {
		return err
	}
	if err := c.measure(ctx); err != nil {
		return err
	}

	data, err := c.json()
	if err != nil {
		return err
	}
	markdown := c.markdown()
	fmt.Print(markdown)
	for name, content := range map[string]string{"compare.md": markdown, "compare.json": string(data), "compare.svg": c.svg()} {
		if err := os.WriteFile(filepath.Join(o.Out, name), []byte(content), 0o644); err != nil {
			return err
		}
	}
	fmt.Fprintf(os.Stderr, "\nWrote compare.md, compare.json and compare.svg to %s.\n", o.Out)
	if c.gatewayFailed {
		return errors.New("signalbox failed a run")
	}
	return nil
}

func (o *options) pinGenerator(ctx context.Context) error {
	if !o.Pin {
		return nil
	}
	if o.ServerCPU == o.GeneratorCPU {
		return errors.New("the server and the generator need a core each")
	}
	out, err := exec.CommandContext(ctx, "taskset", "-apc", strconv.Itoa(o.GeneratorCPU), strconv.Itoa(os.Getpid())).CombinedOutput()
	if err != nil {
		return fmt.Errorf("pin the generator to core %d (--no-pin goes without): %w\n%s", o.GeneratorCPU, err, out)
	}
	runtime.GOMAXPROCS(1)
	return nil
}

// A comparison is one run of this command.
type comparison struct {
	*options
	servers   []server
	workloads []workload
	method    string

	runs          map[key][]*result.Result // without those that failed
	failures      []string
	gatewayFailed bool
	latencyRate   float64
}

type key struct{ trial, server string }

// measure runs the trials. That of latency comes last, since its rate follows from the rooms trial.
func (c *comparison) measure(ctx context.Context) error {
	var trials []string
	for _, w := range c.workloads {
		trial := w.trial
		if trial == "latency" {
			trial = "rooms"
		}
		if !slices.Contains(trials, trial) {
			trials = append(trials, trial)
		}
	}
	if err := c.interleave(ctx, trials); err != nil || !slices.Contains(c.Workloads, "latency") {
		return err
	}
	peers := slices.DeleteFunc(slices.Clone(c.servers), func(s server) bool { return !s.isPeer() })
	if len(peers) == 0 {
		peers = c.servers
	}
	for _, s := range peers {
		if runs := c.runs[key{"rooms", s.name}]; len(runs) > 0 {
			top := rig.Median(runs, func(r *result.Result) float64 { return float64(r.Sent) / r.Seconds })
			c.latencyRate = max(c.latencyRate, top/2)
		}
	}
	if c.latencyRate == 0 {
		return errors.New("no run of rooms succeeded, so there is no rate for the latency workload")
	}
	return c.interleave(ctx, []string{"latency"})
}

// interleave starts each round with another server, so that none always follows the same one.
func (c *comparison) interleave(ctx context.Context, trials []string) error {
	for round := range c.Rounds {
		for _, trial := range trials {
			for i := range c.servers {
				s := c.servers[(i+round)%len(c.servers)]
				fmt.Fprintf(os.Stderr, "round %d/%d  %-8s %-17s %s\n", round+1, c.Rounds, trial, s.name, c.try(ctx, trial, s))
				if ctx.Err() != nil {
					return context.Cause(ctx)
				}
			}
		}
	}
	return nil
}

// try makes one run, and returns a line about it.
func (c *comparison) try(ctx context.Context, trial string, s server) string {
	plan := drive.Plan{
		Workload: trial, Protocol: s.protocol, Loops: 1, Duration: c.Duration, Warmup: c.Warmup,
		Connections: max(int(float64(connections[trial])*c.Scale)/4*4, 4),
	}
	switch trial {
	case "idle":
		plan.Duration = c.Settle
	case "latency":
		plan.Workload, plan.Rate = "rooms", c.latencyRate
	}
	command := s.command
	if c.Pin {
		command = append([]string{"taskset", "-c", strconv.Itoa(c.ServerCPU)}, command...)
	}
	r, err := rig.Measure(ctx, command, plan)
	if err == nil {
		err = r.Err()
	}
	if err != nil {
		c.failures = append(c.failures, fmt.Sprintf("%s, %s: %v", s.title, trial, err))
		c.gatewayFailed = c.gatewayFailed || !s.isPeer()
		return "FAILED: " + err.Error()
	}
	c.runs[key{trial, s.name}] = append(c.runs[key{trial, s.name}], r)
	f := r.Figures
	return fmt.Sprintf("%8s ns %11s/s  p99 %8s %7s B/conn  generator %3.0f%%", result.Round(f.CPUPerOperation),
		result.Round(f.PerSecond), result.Micros(float64(f.P99)), result.Round(f.MemoryPerConnection), 100*r.Generator.Busy)
}
