package signal_test

import (
	"fmt"
	"net/url"
	"runtime/metrics"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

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

func rawPost(id, message string) string {
	body := url.Values{"subscriber_id": {id}, "message": {message}}.Encode()
	return fmt.Sprintf("POST /signal HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
}

func rawLongPoll(p gt.Poller) string {
	return "GET " + p.Path() + "&wait=20 HTTP/1.1\r\nHost: x\r\n\r\n"
}

func goroutinesCreated() int {
	sample := []metrics.Sample{{Name: "/sched/goroutines-created:goroutines"}}
	metrics.Read(sample)
	return int(sample[0].Value.Uint64())
}

func TestLongPollsAndPublicationsNeedNoGoroutine(t *testing.T) {
	const rounds = 500
	g := gt.Start(t, topicsOnly, func(c *gateway.Config) { c.Loops, c.Limits.MessageRate = 1, 1_000_000 })
	p, reader, sender := subscribed(g.Target, "p", "t"), g.Raw(), g.Raw()
	before := goroutinesCreated()
	for i := range rounds {
		reader.Send(rawLongPoll(p))
		sender.Send(rawPost("p", fmt.Sprintf(`{"type":"publish","topic":"t","data":%d}`, i)))
		posted := sender.Response()
		if got := numbers(t, gt.Events(reader.Response().Body)...); posted.Status != 200 || !slices.Equal(got, []int{i}) {
			t.Fatalf("got %+v and %v, want %d", posted, got, i)
		}
	}
	if created := goroutinesCreated() - before; created > rounds/2 { // the store and the timers start a few
		t.Errorf("%d requests started %d goroutines", 2*rounds, created)
	}
}

func TestPipelinedRequestsKeepTheirOrderOnAndOffTheLoop(t *testing.T) {
	gt.Each(t, func(t *testing.T, g *gt.Target) {
		p, conn := subscribed(g, "p", "t"), g.Raw()
		var requests strings.Builder
		for i := range 12 {
			padding := strings.Repeat("x", i%3/2*20_000) // too large for the loop
			requests.WriteString(rawPost("p", fmt.Sprintf(`{"type":"publish","topic":"t","data":%d,"x":%q}`, i, padding)))
			requests.WriteString(rawPost("p", "{") + rawLongPoll(p))
		}
		conn.Send(requests.String())
		for i := range 12 {
			posted, refused := conn.Response(), conn.Response()
			got := numbers(t, gt.Events(conn.Response().Body)...)
			if posted.Status != 200 || refused.Status != 400 || !slices.Equal(got, []int{i}) {
				t.Fatalf("got %+v, %+v and %v, want %d", posted, refused, got, i)
			}
		}
	}, topicsOnly)
}

func TestABatchDelayHoldsAStreamsPublicationsAndLosesNone(t *testing.T) {
	g := gt.Start(t, topicsOnly, func(c *gateway.Config) { c.Loops, c.BatchDelay = 1, 10*time.Second })
	p, sender := subscribed(g.Target, "p", "t"), g.Dial("/signal")
	stream := g.Stream(p.Path())
	publish := func(n int) {
		sender.Send(`{"type":"publish","topic":"t","data":%d}`, n)
		sender.Ping()
	}
	publish(0)
	stream.Next()
	const sends, held = "signalbox_sends_total", 30
	before := g.Metric(sends)
	for i := range held {
		publish(1 + i)
	}
	if more := g.Metric(sends) - before - held; more > held/2 { // beside the pongs
		t.Errorf("%d publications took %v sends", held, more)
	}
	p.Post(`{"type":"ping"}`)
	for got := 0; got <= held; {
		got += len(numbers(t, stream.Next()))
	}
}
