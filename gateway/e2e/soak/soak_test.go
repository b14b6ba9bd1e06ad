//go:build soak

// Package soak is the tests that take minutes; `make soak` runs them.
package soak

import (
	"context"
	"flag"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

var (
	duration = flag.Duration("duration", 10*time.Minute, "how long the churn lasts")
	pause    = flag.Duration("pause", 100*time.Millisecond, "the time between two visitors of one kind")
)

func TestMain(m *testing.M) { gt.Main(m) }

func TestMixedChurnLevelsOff(t *testing.T) {
	t.Parallel()
	p := gt.SpawnUnder(t, gt.MemoryCap, t.TempDir(), "--compression", "--fsync=interval", "--polling-expiry=15s",
		"--first-subscription-deadline-timeout=1m", "--max-pending-bytes=256KiB")
	ctx, stop := context.WithTimeout(t.Context(), *duration)
	defer stop()
	var visitors sync.WaitGroup
	var visits atomic.Int64
	for name, visit := range kinds {
		visitors.Go(func() {
			for n := 0; ctx.Err() == nil; n++ {
				if err := visit(p.Addr, n); err != nil {
					t.Errorf("%s, visit %d: %v", name, n, err)
					stop()
				}
				visits.Add(1)
				time.Sleep(*pause)
			}
		})
	}
	const samples = 20
	var heap, goroutines, descriptors []int
	tick := time.NewTicker(*duration / (samples + 1))
	defer tick.Stop()
	for i := 0; i < samples && !t.Failed(); i++ {
		<-tick.C
		heap = append(heap, p.Heap())
		goroutines = append(goroutines, int(p.Metric("go_goroutines")))
		descriptors = append(descriptors, int(p.Metric("process_open_fds")))
		t.Logf("%6d visits: heap %5.1f MiB, resident %3d MiB, %3d goroutines, %3d descriptors",
			visits.Load(), float64(heap[i])/gt.MiB, p.Resident()/gt.MiB, goroutines[i], descriptors[i])
	}
	visitors.Wait()
	if t.Failed() {
		t.Fatal(p.Logs())
	}

	// The least of a quarter leaves out what comes and goes, such as the store's caches.
	levelsOff := func(what string, series []int, slack int) {
		if second, last := slices.Min(series[samples/4:samples/2]), slices.Min(series[samples*3/4:]); last > second+slack {
			t.Errorf("%s rose from %d to %d", what, second, last)
		}
	}
	levelsOff("the heap", heap, 12*gt.MiB) // the buffer of a JetStream block grows in steps, to 8 MiB
	levelsOff("goroutines", goroutines, 10)
	levelsOff("descriptors", descriptors, 10)
	for _, gauge := range []string{
		"subscriptions", "topics", "icepeak_subscriptions", "seed_subscriptions", "polling_subscribers",
		"backlog_bytes", "mailbox_bytes", "panics_total",
	} {
		p.AwaitMetric("signalbox_"+gauge, 0)
	}
	if code := p.Terminate(); code != 0 {
		t.Errorf("exit code %d:\n%s", code, p.Logs())
	}
}

func TestTheDefaultsOutlastAProxyThatCutsAtThirtySeconds(t *testing.T) {
	t.Parallel()
	g := gt.Spawn(t, t.TempDir()).Impatient(30 * time.Second)
	gt.Poller{Target: g, ID: "a"}.Post(`{"type":"subscribe","topics":["t"]}`)
	socket, events, mailbox := g.Subscribe("t"), g.Stream("/events?topic=t"), g.Stream("/signal?subscriber_id=a")
	publish := time.AfterFunc(100*time.Second, func() {
		_, _ = gt.TryDo("POST", "http://"+g.Admins[0]+"/api/publish", `{"topic":"t","data":1}`) // missed below if it fails
	})
	defer publish.Stop()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	if _, _, err := socket.Conn.Read(ctx); err != nil { // which answers pings meanwhile
		t.Fatal(err)
	}
	events.Expect(`{"topic":"t","data":1}`)
	mailbox.Expect(`[{"type":"publish","topic":"t","data":1,"clients":2}]`)
}
