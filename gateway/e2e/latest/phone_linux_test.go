package latest

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// BenchmarkPhone has a Centrifuge client read 50 kB a second, while 50,000 updates of 200 bytes come in ten seconds.
// What waits in the client's own kernel is beyond the gateway's reach, so the size of that buffer is varied.
func BenchmarkPhone(b *testing.B) {
	for name, narrow := range map[string]bool{"small buffer": true, "default buffer": false} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				phone(b, link{t: b, node: gt.Start(b, prices), narrow: narrow})
			}
		})
	}
}

func phone(b *testing.B, l link) {
	const updates, perCall, perSecond, bytesPerSecond = 50_000, 50, 5000, 50_000
	s, read := protocols[0].subscribe(l, "px.a"), 0
	readFreely, start := s.read, time.Now()
	s.read = func() string {
		time.Sleep(time.Until(start.Add(time.Duration(read) * time.Second / bytesPerSecond)))
		message := readFreely()
		read += len(message)
		return message
	}

	var newest atomic.Int64
	var sentAt [updates / perCall]atomic.Int64
	var publishing sync.WaitGroup
	defer publishing.Wait()
	publishing.Go(func() {
		for n := 0; n < updates; n += perCall {
			time.Sleep(time.Until(start.Add(time.Duration(n) * time.Second / perSecond)))
			sentAt[n/perCall].Store(int64(time.Since(start)))
			newest.Store(int64(n + perCall))
			publishPadded(b, l.node.Target, func() string { return strings.Repeat("x", 128) }, series(n+1, n+perCall, "px.a"))
		}
	})

	var behind, ages []float64
	for v := (value{}); v.n < updates; {
		v = s.next()
		behind = append(behind, float64(int(newest.Load())-v.n))
		ages = append(ages, (time.Since(start) - time.Duration(sentAt[(v.n-1)/perCall].Load())).Seconds())
	}
	b.ReportMetric(float64(len(ages)), "received")
	b.ReportMetric(ages[len(ages)-1], "last-s")
	slices.Sort(ages)
	slices.Sort(behind)
	b.ReportMetric(ages[len(ages)/2], "median-s")
	b.ReportMetric(ages[len(ages)-1], "max-s")
	b.ReportMetric(behind[len(behind)/2], "median-behind")
	b.ReportMetric(behind[len(behind)-1], "max-behind")
}
