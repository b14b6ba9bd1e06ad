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
	"slices"
	"strings"
	"time"
)

var announcedURL = regexp.MustCompile(`wss?://\S+/signal`)

// benchGateway is a child process, so that it has descriptors of its own and its CPU and memory can be read.
type benchGateway struct {
	url     string
	cmd     *exec.Cmd
	dataDir string
}

func startBenchGateway(ctx context.Context, flags []string) (*benchGateway, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	g := &benchGateway{}
	g.dataDir, err = os.MkdirTemp("", "signalbox-bench-")
	if err != nil {
		return nil, err
	}
	g.cmd = exec.Command(self, append([]string{"serve", "--listen", "127.0.0.1:0", "--admin", "off", "--data-dir", g.dataDir}, flags...)...)
	// The settings of a real deployment, such as its NATS URL, must not reach this gateway.
	g.cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "SIGNALBOX_") || strings.HasPrefix(v, "ICEPEAK_")
	})
	if err := g.start(ctx); err != nil {
		g.stop()
		err = fmt.Errorf("start a gateway: %w", err)
		if g.cmd.ProcessState.ExitCode() == exitUsage {
			err = usageError{err} // a bad --serve-flag
		}
		return nil, err
	}
	return g, nil
}

func (g *benchGateway) start(ctx context.Context) error {
	output, err := g.cmd.StdoutPipe()
	if err != nil {
		return err
	}
	g.cmd.Stderr = g.cmd.Stdout
	if err := g.cmd.Start(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = output.Close() })()

	last := "it said nothing"
	for lines := bufio.NewScanner(output); lines.Scan(); last = lines.Text() {
		g.url = announcedURL.FindString(lines.Text())
		if g.url != "" {
			go func() { _, _ = io.Copy(io.Discard, output) }()
			return nil
		}
	}
	if ctx.Err() == nil { // its output has ended, so it is exiting; stop would replace its exit status
		_ = g.cmd.Wait()
	}
	return errors.New(last)
}

// stop kills the gateway: its data is about to be removed anyway.
func (g *benchGateway) stop() {
	if g.cmd.Process != nil {
		_ = g.cmd.Process.Kill()
		_ = g.cmd.Wait()
	}
	_ = os.RemoveAll(g.dataDir)
}
