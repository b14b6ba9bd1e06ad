package gatewaytest

import (
	"cmp"
	"io"
	"os/exec"
	"syscall"
	"testing"
)

// Child is a program that a test has started.
type Child struct {
	Cmd *exec.Cmd

	output syncBuffer
	exited chan struct{}
}

// Launch runs cmd until the test ends. Output that cmd sends nowhere else goes to Logs.
func Launch(t testing.TB, cmd *exec.Cmd) *Child {
	t.Helper()
	c := &Child{Cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = cmp.Or[io.Writer](cmd.Stdout, &c.output), cmp.Or[io.Writer](cmd.Stderr, &c.output)
	check(t, cmd.Start())
	go func() {
		defer close(c.exited)
		_ = cmd.Wait() // the status is in Cmd.ProcessState
	}()
	logOnFailure(t, cmd.String(), &c.output)
	t.Cleanup(c.Kill)
	return c
}

// Logs returns what the program has written.
func (c *Child) Logs() string { return c.output.String() }

// Exited reports whether the program has ended.
func (c *Child) Exited() bool {
	select {
	case <-c.exited:
		return true
	default:
		return false
	}
}

// Kill sends SIGKILL and waits.
func (c *Child) Kill() {
	_ = c.Cmd.Process.Kill()
	<-c.exited
}

// Pause freezes the process with SIGSTOP. It waits for that, since the threads go on until one has taken the signal.
func (c *Child) Pause() {
	if err := c.Cmd.Process.Signal(syscall.SIGSTOP); err != nil {
		return // it has ended
	}
	_, _ = syscall.Wait4(c.Cmd.Process.Pid, nil, syscall.WUNTRACED, nil) // likewise
}

// Resume ends Pause.
func (c *Child) Resume() { _ = c.Cmd.Process.Signal(syscall.SIGCONT) }
