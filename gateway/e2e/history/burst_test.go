package history

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// A burst is ten times the backlog that a client may have, and 200 times what its topic keeps.
const burstCount = 200_000

var burst = traffic{prefix: "busy", topics: 1, size: 150, array: 10_000, callers: 2}

// audience is the event streams of the burst's topic.
type audience []syscall.RawConn

func (n node) gather(subscribers int) (a audience) {
	for range subscribers {
		conn := n.Raw()
		conn.Send("GET /events?topic=" + burst.topic(0) + " HTTP/1.1\r\nHost: localhost\r\n\r\n")
		must(n.t, conn.SetDeadline(time.Time{}))
		raw, err := conn.SyscallConn()
		must(n.t, err)
		a = append(a, raw)
	}
	n.AwaitMetric("signalbox_subscriptions", float64(subscribers))
	return a
}

// read returns when every subscriber has had the whole burst, has been closed, or has waited in vain. It returns how
// many have not had it all. One goroutine reads them in turn, because a thousand would keep the test's others waiting.
func (a audience) read() (failed int) {
	buffer, missing := make([]byte, 1<<20), map[syscall.RawConn]int{}
	for _, conn := range a {
		missing[conn] = burstCount
	}
	for progress := time.Now(); len(missing) > 0 && time.Since(progress) < gt.Patience; time.Sleep(time.Millisecond) {
		for conn := range missing {
			var size int
			var err error
			_ = conn.Control(func(fd uintptr) { size, err = syscall.Read(int(fd), buffer) }) // if it fails, size is 0
			if errors.Is(err, syscall.EAGAIN) {
				continue
			}
			if size <= 0 {
				failed++
				delete(missing, conn)
				continue
			}
			if count := bytes.Count(buffer[:size], []byte(marker)); count > 0 { // a ping is no progress
				missing[conn] -= count
				progress = time.Now()
			}
			if missing[conn] == 0 {
				delete(missing, conn)
			}
		}
	}
	return failed + len(missing)
}

// runBurst publishes a burst through one node to the subscribers of another, or of the same. Meanwhile publications on
// another topic take the same way, one at a time. It returns the longest that one of those took, and how many
// subscribers did not get the whole burst.
func runBurst(t testing.TB, from, to node, subscribers int) (longest time.Duration, failed int) {
	listeners := to.gather(subscribers)
	quiet := to.Stream("/events?topic=quiet")
	var running sync.WaitGroup
	defer running.Wait() // also if publishing fails
	done := make(chan struct{})
	running.Go(func() {
		defer close(done)
		failed = listeners.read()
	})
	running.Go(func() {
		for {
			start := time.Now()
			if err := from.tryPublish(item("quiet", "x")); err != nil {
				t.Errorf("the other topic: %v", err)
				return
			}
			if event, _ := quiet.TryNext(); event.Data != item("quiet", "x") {
				t.Errorf("the other topic's subscriber got %+v", event)
				return
			}
			longest = max(longest, time.Since(start))
			select {
			case <-done:
				return
			case <-time.After(20 * time.Millisecond):
			}
		}
	})
	from.send(burst, burstCount)
	running.Wait()
	return longest, failed
}

// placements are where a burst's subscribers can be. Each returns the node that publishes, and theirs.
var placements = []struct {
	name  string
	start func(t testing.TB, binary build, flags ...string) (from, to node)
}{
	{"embedded", func(t testing.TB, binary build, flags ...string) (from, to node) {
		g := binary.start(t, t.TempDir(), flags...)
		return g, g
	}},
	{"same-node", func(t testing.TB, binary build, flags ...string) (from, to node) {
		g := binary.start(t, t.TempDir(), append(flags, "--nats-url", natstest.Single(t).URL())...)
		return g, g
	}},
	{"other-node", func(t testing.TB, binary build, flags ...string) (from, to node) {
		url := natstest.Single(t).URL()
		return binary.startPair(t, url, url, flags...)
	}},
}

func TestABurstClosesNoSubscriberThatReads(t *testing.T) {
	for _, placement := range placements {
		t.Run(placement.name, func(t *testing.T) {
			from, to := placement.start(t, current(t), "--history=*")
			if _, failed := runBurst(t, from, to, 20); failed > 0 {
				t.Errorf("%d subscribers did not get the whole burst", failed)
			}
		})
	}
}

// BenchmarkBurst reports how long a burst to 1,000 subscribers holds up another topic.
func BenchmarkBurst(b *testing.B) {
	for _, placement := range placements {
		for _, partitions := range []int{1, 3} {
			runEach(b, fmt.Sprintf("%s,partitions=%d", placement.name, partitions), func(b *testing.B, binary build) {
				b.Setenv("SIGNALBOX_HISTORY_PARTITIONS", fmt.Sprint(partitions)) // a baseline may not know the flag
				from, to := placement.start(b, binary, "--history=*")
				start := time.Now()
				longest, failed := runBurst(b, from, to, 1000)
				b.ReportMetric(time.Since(start).Seconds(), "burst-s")
				b.ReportMetric(longest.Seconds()*1e3, "longest-wait-ms")
				b.ReportMetric(float64(failed), "closed")
			})
		}
	}
}
