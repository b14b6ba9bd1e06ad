package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/term"

	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/loadtest"
	"github.com/signalbox-gateway/signalbox/loadtest/rig"
)

var defaultWorkloads = []string{"burst", "single", "rooms", "idle"}

type benchCmd struct {
	Workloads []string `arg:"" optional:"" name:"workload" help:"Any of burst, single, rooms, idle, steady, ticker, large, quotes, mixed, connect, reconnect, direct, sse, poll, icepeak and seed (default: the first four). With --merge, the files."`

	URL        []string      `group:"Target" sep:"none" placeholder:"URL" help:"A server: ws, wss, http or https. Repeatable. Without one, bench starts a gateway of its own."`
	PID        []int         `group:"Target" name:"pid" placeholder:"PID" help:"The server's process on this machine, to report its CPU and memory with those of its children. Repeatable."`
	Token      string        `group:"Target" help:"A token that grants the topics bench-*."`
	Source     []netip.Addr  `group:"Target" placeholder:"IP" help:"A local address to connect from. Repeatable."`
	CACert     string        `group:"Target" name:"ca-cert" placeholder:"FILE" help:"PEM certificates to trust in place of the system's."`
	Insecure   bool          `group:"Target" help:"Accept any TLS certificate."`
	Loops      *int          `group:"Target" placeholder:"N" help:"Event loops of the gateway that bench starts, with GOMAXPROCS to match (default: one per core)."`
	BatchDelay time.Duration `group:"Target" placeholder:"TIME" help:"The --batch-delay of the gateway that bench starts."`
	ServeFlag  []string      `group:"Target" sep:"none" placeholder:"FLAG" help:"A flag for the gateway that bench starts, as in --serve-flag=--flush=write. Repeatable."`

	Load loadtest.Config `embed:"" group:"Load"`

	JSON  bool   `group:"Output" name:"json" help:"Write JSON to standard output, and the summary to standard error."`
	HTML  string `group:"Output" name:"html" placeholder:"FILE" help:"Write a report with plots."`
	Merge bool   `group:"Output" help:"Run nothing; combine the JSON files of generators that ran side by side."`
}

func (c *benchCmd) Run(ctx context.Context) error {
	summary := os.Stdout
	if c.JSON {
		summary = os.Stderr
	}
	var report loadtest.Report
	var err error
	if c.Merge {
		err = c.merge(&report, summary)
	} else {
		err = c.measure(ctx, &report, summary)
	}
	// The workloads that finished before an error are still worth writing.
	if report.Empty() {
		return err
	}
	if c.JSON {
		err = errors.Join(err, report.WriteJSON(os.Stdout))
	}
	if c.HTML != "" {
		err = errors.Join(err, writeBenchHTML(c.HTML, &report))
	}
	return errors.Join(err, report.Err())
}

func (c *benchCmd) measure(ctx context.Context, all *loadtest.Report, summary io.Writer) error {
	configs, err := c.configs()
	if err != nil {
		return usageError{err}
	}
	for _, config := range configs {
		show := statusLine(os.Stderr)
		config.Progress = show
		report, err := c.runWorkload(ctx, config)
		show("")
		if err != nil {
			return fmt.Errorf("%s: %w", config.Workload, err)
		}
		if err := errors.Join(report.WriteText(summary), all.Merge(report)); err != nil {
			return err
		}
	}
	return nil
}

// runWorkload gives each workload a gateway of its own if there is no URL, so that its memory starts from nothing. That
// is a child process, which has its own descriptors, and whose CPU and memory can be read.
func (c *benchCmd) runWorkload(ctx context.Context, config loadtest.Config) (*loadtest.Report, error) {
	if len(config.URLs) > 0 {
		return loadtest.Run(ctx, config)
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	gateway, err := c.gatewayCommand(self, config).Start(ctx)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == exitUsage {
		err = usageError{err} // the gateway refused a flag
	}
	if err != nil {
		return nil, err
	}
	defer gateway.Stop()
	config.URLs, config.PIDs = []string{gateway.Address}, []int{gateway.PID()}
	return loadtest.Run(ctx, config)
}

func (c *benchCmd) gatewayCommand(binary string, config loadtest.Config) rig.Command {
	var flags []string
	if config.NeedsHistory() {
		flags = append(flags, "--history=bench-*")
	}
	if config.Compression {
		flags = append(flags, "--compression")
	}
	if c.BatchDelay != 0 {
		flags = append(flags, "--batch-delay="+c.BatchDelay.String())
	}
	command := rig.Gateway(binary, "off", append(flags, c.ServeFlag...)...)
	if c.Loops != nil {
		return command.WithLoops(*c.Loops)
	}
	return command
}

// configs checks everything that can be checked before the first workload takes its time.
func (c *benchCmd) configs() ([]loadtest.Config, error) {
	switch {
	case len(c.URL) == 0 && len(c.PID) > 0:
		return nil, errors.New("--pid needs the --url of that process")
	case len(c.URL) > 0 && len(c.ServeFlag) > 0:
		return nil, errors.New("--serve-flag is for the gateway that bench starts when there is no --url")
	case len(c.URL) > 0 && c.Loops != nil:
		return nil, errors.New("--loops is for the gateway that bench starts when there is no --url; --threads sets bench's own loops")
	case len(c.URL) > 0 && c.BatchDelay != 0:
		return nil, errors.New("--batch-delay is for the gateway that bench starts when there is no --url")
	case c.Loops != nil && *c.Loops < 1:
		return nil, fmt.Errorf("--loops must be at least 1, not %d", *c.Loops)
	}
	if c.HTML != "" {
		if _, err := os.Stat(filepath.Dir(c.HTML)); err != nil {
			return nil, fmt.Errorf("--html: %w", err)
		}
	}
	tlsConfig := &tls.Config{InsecureSkipVerify: c.Insecure}
	if c.CACert != "" {
		roots, err := textfile.Roots(c.CACert)
		if err != nil {
			return nil, fmt.Errorf("--ca-cert: %w", err)
		}
		tlsConfig.RootCAs = roots
	}
	workloads := c.Workloads
	if len(workloads) == 0 {
		workloads = defaultWorkloads
	}
	var configs []loadtest.Config
	for i, workload := range workloads {
		config := c.Load
		config.Workload, config.URLs, config.Sources, config.Token, config.TLS = workload, c.URL, c.Source, c.Token, tlsConfig
		config.PIDs = slices.Compact(slices.Sorted(slices.Values(c.PID)))
		if err := config.Check(); err != nil {
			return nil, fmt.Errorf("%s: %w", workload, err)
		}
		if slices.Contains(workloads[:i], workload) {
			return nil, fmt.Errorf("the workload %s is named twice", workload)
		}
		configs = append(configs, config)
	}
	return configs, nil
}

func (c *benchCmd) merge(all *loadtest.Report, summary io.Writer) error {
	if len(c.Workloads) == 0 {
		return usageError{errors.New("--merge needs files that signalbox bench --json wrote")}
	}
	var merged loadtest.Report
	for _, path := range c.Workloads {
		data, err := os.Open(path)
		if err != nil {
			return err
		}
		report, err := loadtest.ReadReport(data)
		_ = data.Close()
		if err == nil {
			err = merged.Merge(report)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
	*all = merged
	return all.WriteText(summary)
}

func writeBenchHTML(path string, report *loadtest.Report) error {
	var page bytes.Buffer
	if err := report.WriteHTML(&page); err != nil {
		return err
	}
	return os.WriteFile(path, page.Bytes(), 0o644)
}

// statusLine returns a function that rewrites one line of a terminal. Anywhere else it does nothing.
func statusLine(file *os.File) func(string) {
	if !term.IsTerminal(int(file.Fd())) || os.Getenv("TERM") == "dumb" {
		return func(string) {}
	}
	return func(status string) {
		width, _, _ := term.GetSize(int(file.Fd()))
		fmt.Fprintf(file, "\r\x1b[K%.*s", cmp.Or(width, 80)-1, status)
	}
}
