package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/drive"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
	"github.com/signalbox-gateway/signalbox/loadtest/rig"
)

// fleetCmd gives each gateway one generator process, because a process's descriptors are limited. All connections
// subscribe to one topic, and the first generator publishes on it.
type fleetCmd struct {
	Signalbox   string        `arg:"" default:"bin/signalbox" type:"path" help:"The signalbox binary."`
	Connections int           `default:"100000" help:"Connections over all nodes."`
	Nodes       int           `default:"7" help:"Gateways, and generators."`
	Messages    int           `default:"1" help:"Broadcasts to send."`
	Timeout     time.Duration `default:"60s" help:"Time without progress before the rest counts as lost."`
	NATSServer  string        `name:"nats-server" placeholder:"BINARY" help:"The NATS server (default: this module's tool)."`
}

var natsAddress = regexp.MustCompile(`Listening for client connections on (\S+)`)

func (c *fleetCmd) Run(ctx context.Context) error {
	if c.Nodes < 1 || c.Connections < c.Nodes || c.Messages < 1 {
		return errors.New("there must be at least one node, one connection for each, and one message")
	}
	if c.NATSServer == "" {
		path, err := exec.CommandContext(ctx, "go", "tool", "-n", "nats-server").Output()
		if err != nil {
			return fmt.Errorf("build nats-server (run this inside the repository, or give --nats-server): %w", err)
		}
		c.NATSServer = strings.TrimSpace(string(path))
	}
	args := []string{c.NATSServer, "-a", "127.0.0.1", "-p", "-1", "-js", "-sd", rig.TempDir}
	nats, err := rig.Command{Args: args, Announcement: natsAddress}.Start(ctx)
	if err != nil {
		return err
	}
	defer nats.Stop()
	var generators []*generator
	for i := range c.Nodes {
		node, err := rig.Gateway(c.Signalbox, "off", "--nats-url", "nats://"+nats.Address).Start(ctx)
		if err != nil {
			return err
		}
		defer node.Stop()
		g, err := startGenerator(ctx, "--url", node.Address, "--pid", strconv.Itoa(node.PID()),
			"--connections", strconv.Itoa((c.Connections+i)/c.Nodes), "--messages", strconv.Itoa(c.Messages),
			"--timeout", c.Timeout.String(), "--sends="+strconv.FormatBool(i == 0))
		if err != nil {
			return err
		}
		defer g.stop()
		generators = append(generators, g)
	}
	return c.broadcast(generators)
}

// broadcast takes the generators through their stages, and prints the sum of their results.
func (c *fleetCmd) broadcast(generators []*generator) error {
	start := time.Now()
	for _, stage := range []string{"connected", "listening", "done"} {
		if err := barrier(generators); err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "%5.1f s: all %d generators are %s\n", time.Since(start).Seconds(), c.Nodes, stage)
	}

	var total *result.Result
	for _, g := range generators {
		results, err := result.ReadJSON(g.output)
		if err != nil {
			return err
		}
		r := results[0]
		r.Workload, r.RoomSize = "fleet", c.Connections
		if total == nil {
			total = r
		} else if err := total.Merge(r); err != nil {
			return err
		}
	}
	total.Rooms = 1
	return errors.Join(total.WriteText(os.Stdout), total.Err())
}

// A generator is a child process. At each barrier it writes a line, and waits for one.
type generator struct {
	cmd    *exec.Cmd
	input  io.Writer
	output *bufio.Reader
}

func startGenerator(ctx context.Context, flags ...string) (*generator, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, self, append([]string{"generator"}, flags...)...)
	cmd.Stderr = os.Stderr
	input, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	output, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	return &generator{cmd, input, bufio.NewReader(output)}, cmd.Start()
}

func (g *generator) stop() {
	_ = g.cmd.Process.Kill()
	_ = g.cmd.Wait()
}

func barrier(generators []*generator) error {
	for i, g := range generators {
		if _, err := g.output.ReadString('\n'); err != nil {
			return fmt.Errorf("generator %d ended early", i+1)
		}
	}
	for _, g := range generators {
		if _, err := fmt.Fprintln(g.input); err != nil {
			return err
		}
	}
	return nil
}

// generatorCmd is the child's side.
type generatorCmd struct {
	URL                   string
	PID                   int `name:"pid"`
	Connections, Messages int
	Timeout               time.Duration
	Sends                 bool
}

func (c *generatorCmd) Run(ctx context.Context) error {
	input := bufio.NewReader(os.Stdin)
	r, err := drive.Run(ctx, drive.Plan{
		Config: drive.Config{
			Workload: "single", URLs: []string{c.URL}, PIDs: []int{c.PID}, Connections: c.Connections, Loops: 1, Timeout: c.Timeout, Dialing: 64,
		},
		Shared: &drive.Shared{Name: "fleet", Messages: c.Messages, Sends: c.Sends, Barrier: func() error {
			fmt.Println()
			_, err := input.ReadString('\n')
			return err
		}},
	})
	if err != nil {
		return err
	}
	return result.WriteJSON(os.Stdout, []*result.Result{r})
}
