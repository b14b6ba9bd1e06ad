package storage

import (
	"flag"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

var benchmarkBytes = flag.Int("store-bytes", 330e6, "the size of the store in the benchmarks")

// bytesRead returns what a process has read so far, from files and from sockets.
func bytesRead(t testing.TB, p *gt.Process) int {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", p.Cmd.Process.Pid))
	must(t, err)
	n, err := strconv.Atoi(string(regexp.MustCompile(`rchar: (\d+)`).FindSubmatch(text)[1]))
	must(t, err)
	return n
}

// largeStore returns a data directory of about size bytes in the given number of queues. The queue "sparse" has its
// first message and its last.
func largeStore(t testing.TB, size, queues, messageBytes int) (dir string) {
	dir = t.TempDir()
	g := gt.Spawn(t, dir, "--fsync", "interval")
	s, content := g.Dial("/seed"), noise(messageBytes)
	send(t, s, "sparse", 0, "old")
	const window = 8
	for first := 0; first < size/len(content); first += window {
		for i := first; i < first+window; i++ {
			s.Send(`{"type":"send","message":%s}`, message(strconv.Itoa(i%queues), i/queues, content))
		}
		for range window {
			s.Expect(accepted)
		}
	}
	send(t, s, "sparse", 1, "new")
	_ = s.Conn.CloseNow()
	if code := g.Terminate(); code != 0 {
		t.Fatalf("exit code %d", code)
	}
	return dir
}

// costs is what a gateway reads in order to start, to serve a sparse queue, and to delete it.
type costs struct {
	start, subscribe, deletion int
	startTime, subscribeTime   time.Duration
	resident                   int
}

// measure starts a gateway, which has then cached nothing of the store.
func measure(t testing.TB, dir string) (c costs) {
	start := time.Now()
	g := gt.Spawn(t, dir)
	c.startTime, c.start, c.resident = time.Since(start), bytesRead(t, g), g.Peak()
	start = time.Now()
	follow(g.Target, "sparse", "old", "new")
	c.subscribeTime, c.subscribe = time.Since(start), bytesRead(t, g)-c.start
	expect(t, deleteQueue(g.Target, "sparse"), http.StatusNoContent)
	c.deletion = bytesRead(t, g) - c.start - c.subscribe
	return c
}

func TestCostFollowsTheQueueAndNotTheStore(t *testing.T) {
	t.Parallel()
	const limit = 50e6
	if c := measure(t, largeStore(t, 2*limit, 100, 30_000)); max(c.start, c.subscribe, c.deletion) > limit {
		t.Errorf("a store of 100 MB costs %+v", c)
	}
}

// longestSend returns the longest that another client's send takes while work runs.
func longestSend(t testing.TB, g *gt.Target, work func()) time.Duration {
	s, queue := g.Dial("/seed"), noise(16)
	send(t, s, queue, 0, "x")
	var done atomic.Bool
	var sender sync.WaitGroup
	var longest time.Duration
	stop := func() { done.Store(true); sender.Wait() }
	defer stop() // also if work fails
	sender.Go(func() {
		for nonce := 1; nonce == 1 || !done.Load(); nonce++ {
			start := time.Now()
			err := s.Conn.Write(t.Context(), websocket.MessageText, []byte(`{"type":"send","message":`+message(queue, nonce, "x")+`}`))
			if answer, _ := s.TryRead(); err != nil || answer != accepted {
				t.Errorf("another client's send: %s, %v", answer, err)
				return
			}
			longest = max(longest, time.Since(start))
		}
	})
	work()
	stop()
	return longest
}

// BenchmarkOtherSenders reports how long another client's send waits, in a store that is one queue of messages of 8 kB
// beside a sparse one. It needs -benchtime 1x.
func BenchmarkOtherSenders(b *testing.B) {
	g := gt.Spawn(b, largeStore(b, *benchmarkBytes, 1, 8000)).Target
	report := func(unit string, work func()) { b.ReportMetric(longestSend(b, g, work).Seconds()*1e3, unit) }
	b.ReportMetric(0, "ns/op")
	report("idle-ms", func() { time.Sleep(time.Second) })
	report("subscribe-ms", func() { follow(g, "sparse", "old", "new") })
	report("delete-ms", func() { expect(b, deleteQueue(g, "0"), http.StatusNoContent) })
}

// BenchmarkLargeStore needs -benchtime 1x.
func BenchmarkLargeStore(b *testing.B) {
	c := measure(b, largeStore(b, *benchmarkBytes, 10_000, 30_000))
	b.ReportMetric(0, "ns/op")
	for unit, value := range map[string]float64{
		"start-MB-read": float64(c.start) / 1e6, "start-ms": c.startTime.Seconds() * 1e3, "start-MB-resident": float64(c.resident) / 1e6,
		"subscribe-MB-read": float64(c.subscribe) / 1e6, "subscribe-ms": c.subscribeTime.Seconds() * 1e3, "delete-MB-read": float64(c.deletion) / 1e6,
	} {
		b.ReportMetric(value, unit)
	}
}
