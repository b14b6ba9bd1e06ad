// Command compare measures Signalbox beside other realtime servers, which it calls peers. Each server runs as a new
// process for each series of workloads. The servers take turns, and each figure is a median.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/alecthomas/kong"

	"github.com/signalbox-gateway/signalbox/loadtest/rig"
)

type options struct {
	Signalbox string `arg:"" default:"bin/signalbox" type:"path" help:"The signalbox binary."`

	Tables     []string      `group:"What to measure" default:"${tables}" enum:"${tables}" help:"Tables to fill."`
	Workloads  []string      `group:"What to measure" default:"${workloads}" enum:"${workloads}" help:"Their columns."`
	Servers    []string      `group:"What to measure" default:"${servers}" enum:"${servers},${extras}" help:"Their rows. There are also ${extras}."`
	Baseline   string        `group:"What to measure" type:"existingfile" placeholder:"BINARY" help:"Another build of signalbox, for the tables plain and http."`
	Loops      int           `group:"What to measure" default:"16" help:"The event loops that the table loops compares with one."`
	BatchDelay time.Duration `group:"What to measure" default:"20ms" help:"The delay of the servers that batch in the table ticker."`

	Rounds      int           `group:"How long" default:"3" help:"Runs of each workload on each server."`
	TimeLimit   time.Duration `group:"How long" placeholder:"10m" help:"Start no workload that would end after this time."`
	Duration    time.Duration `group:"How long" default:"800ms" help:"Measured traffic in each run."`
	Warmup      time.Duration `group:"How long" default:"250ms" help:"Traffic before that."`
	Settle      time.Duration `group:"How long" default:"2.2s" help:"Silence before a server's memory is read."`
	Scale       float64       `group:"How long" default:"1" help:"Factor on the number of connections, for a quick try."`
	LatencyRate float64       `group:"How long" placeholder:"N" help:"Messages a second for the latency workload (default: half the fastest peer's top rate)."`

	AllowIOUring bool `group:"Conditions" name:"allow-io-uring" help:"Run all servers without the seccomp filter that refuses io_uring."`
	Pin          bool `group:"Conditions" default:"true" negatable:"" help:"Pin server and generator to one core each, with taskset."`
	ServerCPU    int  `group:"Conditions" default:"0" help:"The server's core."`
	GeneratorCPU int  `group:"Conditions" default:"1" help:"The generator's core."`

	Dir         string `group:"Files" default:"loadtest/compare" help:"The directory of package.json and the peers."`
	NchanModule string `group:"Files" default:"/usr/lib/nginx/modules/ngx_nchan_module.so" type:"path" help:"Nchan's module for nginx."`
	Out         string `group:"Files" default:"dist/compare" help:"The directory for the results."`

	scratch string // a temporary directory for the certificate, and for what is built or configured for the peers
}

func parser(o *options) *kong.Kong {
	return kong.Must(o, kong.Name("compare"), kong.Description("Measure Signalbox beside other servers."), kong.Vars{
		"tables":    "plain,ticker,tls,loops,centrifuge,http",
		"workloads": "burst,mixed,single,rooms,steady,large,ticker,idle,connect,latency,history,sse,poll,publish",
		"servers":   "signalbox,signalbox-io-uring,signalbox-centrifuge,bun,uws,y-webrtc,nchan,centrifuge",
		"extras":    "signalbox-write,signalbox-peers",
	})
}

func main() {
	var o options
	cli := parser(&o)
	_, err := cli.Parse(os.Args[1:])
	cli.FatalIfErrorf(err)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err = o.compare(ctx)
	stop()
	cli.FatalIfErrorf(err)
}

func (o *options) compare(ctx context.Context) (err error) {
	c := newComparison(o)
	if err := c.check(); err != nil {
		return err
	}
	o.scratch, err = os.MkdirTemp("", "signalbox-compare-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(o.scratch)
	if err := c.prepare(ctx); err != nil {
		return err
	}
	if err := c.measure(ctx); err != nil {
		return err
	}
	if len(c.runs) == 0 && len(c.failures) == 0 {
		return errors.New("--time-limit is too short for any workload")
	}
	fmt.Print(c.markdown())
	fmt.Fprintf(os.Stderr, "\nThe results are in %s.\n", o.Out)
	if c.gatewayFailed {
		return errors.New("signalbox failed a run")
	}
	return nil
}

func (c *comparison) check() error {
	switch {
	case c.Rounds < 1 || !(c.Scale > 0) || c.Duration <= 0 || c.Warmup <= 0 || c.Settle <= 0:
		return errors.New("--rounds, --scale, --duration, --warmup and --settle must be more than 0")
	case c.TimeLimit < 0 || !(c.LatencyRate >= 0):
		return errors.New("--time-limit and --latency-rate cannot be negative")
	case c.Loops < 2 || c.BatchDelay <= 0:
		return errors.New("--loops must be at least 2, and --batch-delay more than 0")
	case len(c.tables) == 0:
		return errors.New("none of --tables has any of these --workloads and --servers")
	case c.Pin && c.ServerCPU == c.GeneratorCPU:
		return errors.New("the server and the generator need a core each")
	}
	if _, err := os.Stat(filepath.Join(c.Dir, "peers")); err != nil {
		return fmt.Errorf("run this from the repository's root, or give --dir: %w", err)
	}
	_, err := os.Stat(c.Signalbox)
	return err
}

// prepare does everything that could fail or take long, before the first measurement.
func (c *comparison) prepare(ctx context.Context) error {
	if err := errors.Join(os.MkdirAll(filepath.Join(c.Out, "images"), 0o755), rig.WriteCertificate(c.certFile(), c.keyFile())); err != nil {
		return err
	}
	for _, s := range c.servers {
		if !s.isPeer() || !slices.ContainsFunc(c.tables, func(t table) bool { return slices.Contains(t.rows, s) }) {
			continue
		}
		command, version, err := s.prepare(ctx, c.options)
		if err != nil {
			return fmt.Errorf("prepare %s (--servers can leave it out): %w", s.name, err)
		}
		s.command = command
		if s.variantOf == "" {
			c.versions = append(c.versions, s.title+" "+version)
		}
	}
	c.machine = describeMachine(ctx)
	return c.pinGenerator(ctx)
}

func (c *comparison) pinGenerator(ctx context.Context) error {
	if !c.Pin {
		return nil
	}
	out, err := exec.CommandContext(ctx, "taskset", "-apc", strconv.Itoa(c.GeneratorCPU), strconv.Itoa(os.Getpid())).CombinedOutput()
	if err != nil {
		return fmt.Errorf("pin the generator to core %d (--no-pin goes without): %w\n%s", c.GeneratorCPU, err, out)
	}
	runtime.GOMAXPROCS(1)
	return nil
}

func describeMachine(ctx context.Context) string {
	processor := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo")
	if match := regexp.MustCompile(`model name\s*: (.+)`).FindSubmatch(info); match != nil {
		processor = string(match[1])
	}
	system, _, _ := strings.Cut(output(ctx, "uname", "-sr"), "-")
	text := fmt.Sprintf("%s with %d cores, %s", processor, runtime.NumCPU(), system)
	if control, err := os.ReadFile("/proc/sys/net/ipv4/tcp_congestion_control"); err == nil {
		text += ", TCP " + strings.TrimSpace(string(control))
	}
	return text
}
