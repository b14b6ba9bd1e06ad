package history

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

var historyBytes = flag.Int("history-bytes", 1e9, "the data that BenchmarkMemory publishes")

// keepAll are the flags of a history that drops nothing.
var keepAll = []string{"--history=*", "--history-size=100000000", "--max-history-bytes=100GiB"}

// readOld has 16 callers read ten publications at each of many random places, after count publications of a traffic.
func (n node) readOld(tr traffic, count, places int) {
	n.t.Helper()
	const limit = 10
	parallel(n.t, 16, places, func(i int) error {
		random := rand.New(rand.NewPCG(uint64(i), 0))
		topic, after := tr.topic(random.Int()), random.IntN(count/tr.topics-limit)
		p, err := n.tryRead(topic, fmt.Sprintf("limit=%d&after=%d", limit, after))
		if err == nil && (!p.Complete || len(p.Publications) != limit || p.Publications[0].Offset != after+1) {
			return fmt.Errorf("%s after %d: %.100v", topic, after, p)
		}
		return err
	})
}

// BenchmarkMemory reports a gateway's peak resident memory while its history fills, while it then serves old
// publications, and when it starts after a kill and after a stop.
func BenchmarkMemory(b *testing.B) {
	for _, shape := range []struct {
		store        string
		topics, size int
	}{
		{"embedded", 10, 1000}, {"embedded", 10_000, 1000}, {"embedded", 10_000, 200}, {"external", 10_000, 1000},
	} {
		name := fmt.Sprintf("%s,topics=%d,size=%d", shape.store, shape.topics, shape.size)
		runEach(b, name, func(b *testing.B, binary build) {
			dir, flags := b.TempDir(), keepAll
			if shape.store == "external" {
				flags = append([]string{"--nats-url", natstest.Single(b).URL()}, flags...)
			}
			tr := traffic{prefix: "t", topics: shape.topics, size: shape.size, array: 1000, callers: 2}
			count := *historyBytes / tr.size / tr.array * tr.array
			g := binary.start(b, dir, flags...)
			report := func(phase string) { b.ReportMetric(float64(g.Peak())/1e6, phase+"-MB") }
			restart := func(phase string) {
				start := time.Now()
				g = binary.start(b, dir, flags...)
				g.readOld(tr, count, 16)
				b.ReportMetric(time.Since(start).Seconds(), phase+"-s")
				report(phase)
			}
			start := time.Now()
			g.send(tr, count)
			b.ReportMetric(time.Since(start).Seconds(), "fill-s")
			report("fill")
			g.Kill()
			restart("killed")
			g.stop()
			restart("stopped")
			g.readOld(tr, count, 5000)
			report("read")
		})
	}
}
