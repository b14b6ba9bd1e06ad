package signal_test

import (
	"fmt"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestABurstToStreamsAllocatesNoCopyForEach(t *testing.T) {
	const streams, burst, size, rounds = 100, 20, 2000, 10
	g := gt.Spawn(t, t.TempDir(), "--loops", "1", "--fsync", "interval")
	var all []*gt.Stream
	for i := range streams {
		all = append(all, g.Stream(subscribed(g.Target, fmt.Sprint(i), "t").Path()))
	}
	sender, data := g.Dial("/signal"), strings.Repeat("x", size)
	round := func() {
		for range burst {
			sender.Send(`{"type":"publish","topic":"t","data":%q}`, data)
		}
		for _, s := range all {
			for got := 0; got < burst; {
				got += strings.Count(s.Next().Data, `"type":"publish"`)
			}
		}
	}
	const allocated = "go_memstats_alloc_bytes_total"
	round() // grows the loop's buffers
	before := g.Metric(allocated)
	for range rounds {
		round()
	}
	if each := (g.Metric(allocated) - before) / (streams * burst * rounds); each > size/2 {
		t.Errorf("a delivery of %d bytes allocates %.0f", size, each)
	} else {
		t.Logf("%.0f bytes for each delivery", each)
	}
}
