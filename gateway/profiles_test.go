package gateway_test

import (
	"compress/gzip"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// contend makes two goroutines wait for each other's lock.
//
//go:noinline
func contend(mu *sync.Mutex) {
	mu.Lock()
	time.Sleep(time.Millisecond)
	mu.Unlock()
}

func TestContentionIsSampledOnlyWhileAProfileIsTaken(t *testing.T) {
	g := gt.Start(t)
	var mu sync.Mutex
	var contenders sync.WaitGroup
	t.Cleanup(contenders.Wait)
	for range 2 {
		contenders.Go(func() {
			for t.Context().Err() == nil {
				contend(&mu)
			}
		})
	}
	for _, profile := range []string{"/debug/pprof/mutex", "/debug/pprof/block"} {
		gt.Eventually(t, profile+" shows the contention", func() bool {
			unzipped, err := gzip.NewReader(strings.NewReader(g.Admin("GET", profile+"?seconds=1", "").Body))
			if err != nil {
				t.Fatal(err)
			}
			text, _ := io.ReadAll(unzipped)
			return strings.Contains(string(text), "gateway_test.contend")
		})
		totals := func() string {
			for range 10 {
				contend(&mu)
			}
			return g.Admin("GET", profile+"?debug=1", "").Body
		}
		gt.Eventually(t, profile+" stops growing", func() bool {
			before := totals()
			return totals() == before
		})
	}
}
