// Package rig starts and stops the server processes that are measured.
package rig

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/seccomp"
)

const (
	startTimeout = 30 * time.Second
	// keptLines bounds the output in which Start looks for the announcement.
	keptLines = 40

	// StartUp is how long a runtime goes on compiling and allocating after it has begun to listen.
	StartUp = 250 * time.Millisecond
	// TempDir stands, as an argument, for a new directory that lasts as long as the server.
	TempDir = "{temporary directory}"
)

// gatewayReady matches a gateway's announcement: its signalling URL, and its admin URL if it has one.
var gatewayReady = regexp.MustCompile(`(?s)(wss?://\S+/signal)(?:.*\s(http://\S+)/metrics)?.*is ready`)

// A Command says how to start a server.
type Command struct {
	Args         []string
	Env          []string       // added to the environment
	Announcement *regexp.Regexp // matches the output of a server that is ready
	Refused      []uint32       // system calls that fail with EPERM in the new process
	HasWorkers   bool           // it gets a process group of its own, so that Stop reaches them
}

// Gateway returns the command for a gateway on a free loopback port.
func Gateway(binary, admin string, flags ...string) Command {
	args := []string{binary, "serve", "--listen", "127.0.0.1:0", "--admin", admin, "--data-dir", TempDir}
	return Command{Args: append(args, flags...), Announcement: gatewayReady}
}

// WithLoops returns a gateway's command with n event loops, or with its default if n is 0. The gateway gets as many of
// Go's processors, as on a machine with n cores. With fewer, its loops would take the processors from each other.
func (c Command) WithLoops(n int) Command {
	if n > 0 {
		c.Args = append(slices.Clip(c.Args), fmt.Sprint("--loops=", n))
		c.Env = append(slices.Clip(c.Env), fmt.Sprint("GOMAXPROCS=", n))
	}
	return c
}

// A Server is a running child process.
type Server struct {
	// Address and Admin are what the first and the last group of the announcement matched.
	Address, Admin string
	cmd            *exec.Cmd
	dir            string
}

// Start runs the command and waits for its announcement. It hides the caller's settings, such as the NATS URL of a
// real deployment.
func (c Command) Start(ctx context.Context) (*Server, error) {
	dir, err := os.MkdirTemp("", "signalbox-rig-")
	if err != nil {
		return nil, err
	}
	s := &Server{cmd: exec.Command(c.Args[0], c.Args[1:]...), dir: dir}
	if i := slices.Index(c.Args, TempDir); i >= 0 {
		s.cmd.Args[i] = dir
	}
	s.cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "SIGNALBOX_") || strings.HasPrefix(v, "ICEPEAK_")
	})
	s.cmd.Env = append(s.cmd.Env, c.Env...)
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: c.HasWorkers}
	started := make(chan error)
	go func() { started <- s.start(ctx, c) }() // its thread keeps the filter, and ends with it
	if err := <-started; err != nil {
		s.Stop()
		return nil, fmt.Errorf("%s did not start: %w", filepath.Base(s.cmd.Path), err)
	}
	return s, nil
}

func (s *Server) start(ctx context.Context, c Command) error {
	if err := seccomp.Refuse(c.Refused...); err != nil {
		return err
	}
	output, err := s.cmd.StdoutPipe()
	if err != nil {
		return err
	}
	s.cmd.Stderr = s.cmd.Stdout
	if err := s.cmd.Start(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, s.kill)()

	var said []string
	for lines := bufio.NewScanner(output); lines.Scan(); {
		said = append(said[max(len(said)-keptLines, 0):], lines.Text())
		if match := c.Announcement.FindStringSubmatch(strings.Join(said, "\n")); match != nil {
			s.Address, s.Admin = match[1], match[len(match)-1]
			go func() { _, _ = io.Copy(io.Discard, output) }()
			return nil
		}
	}
	return errors.Join(s.cmd.Wait(), errors.New(strings.Join(said, "\n")))
}

// PID returns the process id.
func (s *Server) PID() int { return s.cmd.Process.Pid }

func (s *Server) kill() {
	if s.cmd.SysProcAttr.Setpgid {
		_ = syscall.Kill(-s.PID(), syscall.SIGKILL)
	}
	_ = s.cmd.Process.Kill()
}

// Stop kills the process and its workers: they hold nothing worth keeping. A second call does nothing.
func (s *Server) Stop() {
	if s.cmd.Process != nil && s.cmd.ProcessState == nil {
		s.kill()
		_ = s.cmd.Wait()
	}
	_ = os.RemoveAll(s.dir)
}
