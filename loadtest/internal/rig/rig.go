// Package rig starts and stops the server processes that the comparison and the scale checks measure.
package rig

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/drive"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
	"github.com/signalbox-gateway/signalbox/loadtest/seccomp"
)

const startTimeout = 30 * time.Second

// StartUp is how long a runtime goes on compiling and allocating after it has begun to listen.
const StartUp = 250 * time.Millisecond

// SignalURL matches the line in which a signalling server announces its URL.
var SignalURL = regexp.MustCompile(`(wss?://\S+/signal)`)

// A Server is a running child process.
type Server struct {
	// Address is what the first group of the announcement matched.
	Address string
	cmd     *exec.Cmd
	dir     string
}

// Gateway returns the command for a gateway on a free loopback port.
func Gateway(binary string, flags ...string) []string {
	return append([]string{binary, "serve", "--listen", "127.0.0.1:0", "--admin", "off", "--data-dir", TempDir}, flags...)
}

// TempDir stands, as an argument, for a new directory that lasts as long as the server.
const TempDir = "{temporary directory}"

// Start runs a command and waits for its announcement. It hides the caller's settings, so that a gateway
// runs with its default flags. The refused system calls fail with EPERM in the new process.
func Start(ctx context.Context, command []string, announcement *regexp.Regexp, refused ...uint32) (*Server, error) {
	dir, err := os.MkdirTemp("", "signalbox-rig-")
	if err != nil {
		return nil, err
	}
	command = slices.Clone(command)
	if i := slices.Index(command, TempDir); i >= 0 {
		command[i] = dir
	}
	s := &Server{cmd: exec.Command(command[0], command[1:]...), dir: dir}
	s.cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "SIGNALBOX_") || strings.HasPrefix(v, "ICEPEAK_")
	})
	output, err := s.cmd.StdoutPipe()
	if err == nil {
		s.cmd.Stderr = s.cmd.Stdout
		err = s.start(refused)
	}
	if err != nil {
		_ = os.RemoveAll(dir)
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = output.Close() })()

	var said []string
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if match := announcement.FindStringSubmatch(lines.Text()); match != nil {
			s.Address = match[1]
			go func() { _, _ = io.Copy(io.Discard, output) }()
			return s, nil
		}
		said = append(said[max(len(said)-20, 0):], lines.Text())
	}
	s.Stop()
	return nil, fmt.Errorf("%s did not start:\n%s", strings.Join(command, " "), strings.Join(said, "\n"))
}

// start gives the server a process group of its own, so that Stop reaches its workers too.
func (s *Server) start(refused []uint32) error {
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if len(refused) == 0 {
		return s.cmd.Start()
	}
	return seccomp.Start(s.cmd, refused...)
}

// PID returns the process id.
func (s *Server) PID() int { return s.cmd.Process.Pid }

// Stop kills the process and its workers: they hold nothing worth keeping. A second call does nothing.
func (s *Server) Stop() {
	if s.cmd.ProcessState != nil {
		return
	}
	_ = syscall.Kill(-s.PID(), syscall.SIGKILL)
	_ = s.cmd.Wait()
	_ = os.RemoveAll(s.dir)
}

// Measure runs a plan against a new process of a signalling server.
func Measure(ctx context.Context, command []string, plan drive.Plan) (*result.Result, error) {
	s, err := Start(ctx, command, SignalURL)
	if err != nil {
		return nil, err
	}
	defer s.Stop()
	time.Sleep(StartUp)
	plan.URLs, plan.PIDs = []string{s.Address}, []int{s.PID()}
	return drive.Run(ctx, plan)
}

// Median returns the median of a figure over results, of which there must be at least one.
func Median(results []*result.Result, figure func(*result.Result) float64) float64 {
	values := Sorted(results, figure)
	return (values[len(values)/2] + values[(len(values)-1)/2]) / 2
}

// Sorted returns a figure of each result, smallest first.
func Sorted(results []*result.Result, figure func(*result.Result) float64) []float64 {
	var values []float64
	for _, r := range results {
		values = append(values, figure(r))
	}
	slices.Sort(values)
	return values
}

// CPU is the figure of server CPU per delivery or connection, in nanoseconds.
func CPU(r *result.Result) float64 { return r.Figures.CPUPerOperation }

// Memory is the figure of server memory per connection, in bytes.
func Memory(r *result.Result) float64 { return r.Figures.MemoryPerConnection }

// Table lays out a Markdown table whose columns after the first hold numbers.
func Table(head []string, rows [][]string) string {
	var text strings.Builder
	text.WriteString("| " + strings.Join(head, " | ") + " |\n|---|" + strings.Repeat("--:|", len(head)-1) + "\n")
	for _, row := range rows {
		text.WriteString("| " + strings.Join(row, " | ") + " |\n")
	}
	return text.String()
}
