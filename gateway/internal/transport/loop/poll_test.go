package loop_test

import (
	"net/http"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestALongReadLetsOtherClientsIn(t *testing.T) {
	const burst = 300
	g := gt.New(t, noStore, func(c *gateway.Config) { c.Loops = 1 })
	var handled atomic.Int32
	var other atomic.Pointer[gt.Wire]
	seen := make(chan int32, 1)
	if err := g.HandleSocket("/slow", func(c *gateway.Client, _ *http.Request) gateway.Handler {
		return gateway.Handler{Message: func(data []byte, _ bool) {
			if string(data) == "other" {
				seen <- handled.Load()
				return
			}
			if handled.Add(1) == 1 {
				other.Load().Send(gt.Frame(text, "other"))
			}
			time.Sleep(time.Millisecond) // stands for a costly publication
			_ = c.Send(data)
		}}
	}); err != nil {
		t.Fatal(err)
	}
	g.Serve()
	other.Store(g.Wire("/slow"))
	w := g.Wire("/slow")
	var frames strings.Builder
	for i := range burst {
		frames.WriteString(gt.Frame(text, strings.Repeat("x", i%7)))
	}
	w.Send(frames.String())
	// A slower machine only makes the loop yield after fewer messages.
	if before := <-seen; before > 30 {
		t.Errorf("the other client waited for %d messages of a millisecond each", before)
	}
	for i := range burst {
		w.Expect(text, strings.Repeat("x", i%7))
	}
}

func TestAProcessorIsAddedOnlyWhileEveryOneHasALoop(t *testing.T) {
	before := runtime.GOMAXPROCS(0)
	expect := func(when string, want int) {
		t.Helper()
		if got := runtime.GOMAXPROCS(0); got != want {
			t.Errorf("GOMAXPROCS is %d %s, want %d", got, when, want)
		}
	}
	loops := func(n int) gt.Option { return func(c *gateway.Config) { c.Loops = n } }
	first, second := gt.Start(t, noStore, loops(0)), gt.Start(t, noStore, loops(0))
	expect("with two gateways", before+1)
	if got := gateway.DefaultConfig().Loops; got != before {
		t.Errorf("the default is now %d loops, want %d", got, before)
	}
	first.Stop()
	expect("with one", before+1)
	second.Stop()
	expect("afterwards", before)

	gt.Start(t, noStore, loops(before+3))
	expect("with more loops than processors", before)
}

func TestLoopDelayIsSampled(t *testing.T) {
	g := gt.New(t, noStore, func(c *gateway.Config) { c.Loops = 1 })
	if err := g.HandleSocket("/block", func(*gateway.Client, *http.Request) gateway.Handler {
		time.Sleep(400 * time.Millisecond)
		return gateway.Handler{}
	}); err != nil {
		t.Fatal(err)
	}
	g.Serve()
	g.Wire("/block")
	gt.Eventually(t, "a long delay is counted", func() bool {
		short := g.Metric(`signalbox_loop_delay_seconds_bucket{le="0.1"}`)
		return g.Metric("signalbox_loop_delay_seconds_sum") > 0.2 && short > 0
	})
}

func TestPingsAndTheirTimeoutCanBeTurnedOff(t *testing.T) {
	t.Parallel()
	patient := gt.Start(t, noStore, func(c *gateway.Config) { c.PingInterval, c.PongTimeout = 20*time.Millisecond, -1 })
	silent := gt.Start(t, noStore, func(c *gateway.Config) { c.PingInterval, c.PongTimeout = -1, 20*time.Millisecond })
	unanswered, unpinged := patient.Wire("/peers"), silent.Wire("/peers")
	for range 10 {
		unanswered.Expect(gt.Fin|gt.Ping, "")
	}
	expectEcho(unpinged, "no ping came before this")
}
