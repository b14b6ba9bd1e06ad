package faults

import (
	"bufio"
	"io"
	"os/exec"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestOfTwoCommandsStartedTogetherOnOnePortOneFails(t *testing.T) {
	addr := natstest.FreeAddrs(t, 1)[0]
	var commands [2]struct {
		*exec.Cmd
		out  io.Reader
		logs strings.Builder
	}
	for i := range commands {
		c := &commands[i]
		c.Cmd = exec.CommandContext(t.Context(), gt.Binary(t), "serve", "--listen", addr, "--admin=off", "--data-dir", t.TempDir())
		out, err := c.StdoutPipe()
		c.out, c.Stderr = out, &c.logs
		if err == nil {
			err = c.Start()
		}
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = c.Wait() })
	}
	ready := 0
	for i := range commands {
		c := &commands[i]
		if saysReady(c.out) {
			ready++
		} else if err := c.Wait(); err == nil || !strings.Contains(c.logs.String(), "address already in use") {
			t.Errorf("it ended with %v:\n%s", err, &c.logs)
		}
	}
	if ready != 1 {
		t.Errorf("%d are ready", ready)
	}
}

// saysReady reads a gateway's output until it is ready or has ended.
func saysReady(out io.Reader) bool {
	for lines := bufio.NewScanner(out); lines.Scan(); {
		if lines.Text() == "Signalbox is ready." {
			return true
		}
	}
	return false
}
