package loop_test

import (
	"fmt"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestIdleLoopsSleepAndTheTickerDozes(t *testing.T) {
	t.Parallel()
	const loops = 16
	const wakeUps, looks = "signalbox_loop_wakeups_total", "signalbox_loop_delay_seconds_count"
	p := gt.Spawn(t, t.TempDir(), "--protocols=signal", fmt.Sprint("--loops=", loops), "--websocket-ping-interval=1h")
	for range 2 * loops {
		gt.NewWire(t, p.Raw().TCPConn).Subscribe("t")
	}
	start := time.Now()
	looksBefore, wakeUpsBefore := p.Metric(looks), p.Metric(wakeUps)
	time.Sleep(5 * time.Second) // 40 ticks, without dozing
	woken, looked := p.Metric(wakeUps)-wakeUpsBefore, (p.Metric(looks)-looksBefore)/loops
	t.Logf("%v wake-ups, and %v looks at each loop", woken, looked)
	if woken > 2*loops { // reading the metrics takes some
		t.Errorf("%d idle loops woke %v times", loops, woken)
	}
	if elapsed := time.Since(start); looked > 20+elapsed.Seconds() {
		t.Errorf("the ticker ran %v times in %v", looked, elapsed)
	}
}
