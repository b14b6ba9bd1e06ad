package signal_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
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

func TestAPollInALargeTopicHasAllThatWasPublishedBeforeIt(t *testing.T) {
	g := gt.Start(t, topicsOnly, func(c *gateway.Config) { c.Loops, c.Limits.MessageRate = 4, 1_000_000 })
	var pollers []gt.Poller
	for i := range 40 {
		pollers = append(pollers, subscribed(g.Target, fmt.Sprint(i), "t"))
	}
	sender := g.Dial("/signal")
	var want []int
	for _, p := range pollers {
		for range 10 {
			sender.Send(`{"type":"publish","topic":"t","data":%d}`, len(want))
			want = append(want, len(want))
		}
		sender.Ping()
		events := p.Poll("")
		if got := numbers(t, events...); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %d messages", got, len(want))
		}
		// Each message has an id, also in the middle of a burst.
		last, _ := strconv.Atoi(events[0].ID)
		if got := numbers(t, p.Poll("", "Last-Event-ID", strconv.Itoa(last-3))...); !slices.Equal(got, want[len(want)-3:]) {
			t.Fatalf("the last three of %d are %v", len(want), got)
		}
	}
}
