package loop_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// wakeUps returns how often p's loops were woken during traffic.
// With --flush write, a wake-up is the only write call that it makes.
func wakeUps(t *testing.T, p *gt.Process, traffic func()) int {
	t.Helper()
	count := func() (writes int) {
		io, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", p.Cmd.Process.Pid))
		_, line, _ := strings.Cut(string(io), "syscw:")
		if _, scanErr := fmt.Sscan(line, &writes); err != nil || scanErr != nil {
			t.Fatal(err, scanErr)
		}
		return writes
	}
	before := count()
	traffic()
	writes := count() - before
	t.Logf("%d wake-ups", writes)
	return writes
}

const publication = `{"type":"publish","topic":"t"}`

func TestALightlyLoadedLoopSeldomWakesItself(t *testing.T) {
	const messages = 300
	p := gt.Spawn(t, t.TempDir(), "--protocols=signal", "--loops=1", "--flush=write")
	w := gt.NewWire(t, p.Raw().TCPConn).Subscribe("t")
	if n := wakeUps(t, p, func() {
		for range messages {
			time.Sleep(time.Millisecond)
			w.Send(gt.Frame(text, publication))
			w.Next()
		}
	}); n > messages/3 {
		t.Errorf("%d wake-ups for %d messages", n, messages)
	}
}

func TestABurstOfPublicationsCostsNoMoreWakeUpsThanItHasMessages(t *testing.T) {
	const loops, messages = 16, 500
	p := gt.Spawn(t, t.TempDir(), "--protocols=signal", fmt.Sprint("--loops=", loops), "--flush=write")
	var wires []*gt.Wire
	for range loops {
		wires = append(wires, gt.NewWire(t, p.Raw().TCPConn).Subscribe("t"))
	}
	if n := wakeUps(t, p, func() {
		wires[0].Send(strings.Repeat(gt.Frame(text, publication), messages))
		for _, w := range wires {
			for range messages {
				w.Next()
			}
		}
	}); n > messages {
		t.Errorf("%d wake-ups for %d deliveries", n, loops*messages)
	}
}
