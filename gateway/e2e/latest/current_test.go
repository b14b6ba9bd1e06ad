package latest

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

const reads = `signalbox_latest_reads_total{ok="true"}`

func withHistory(c *gateway.Config) { c.Topics[0].History = new(true) }

func TestASubscriberGetsTheCurrentValueAndThenEachNewOne(t *testing.T) {
	each(t, all, func(t *testing.T, p protocol, l link) {
		g := l.node.Target
		publish(t, g, series(1, 3, "px.a")...)
		s := p.subscribe(l, "px.a", "px.unset")
		s.expect(value{"px.a", 3})
		for _, v := range series(4, 6, "px.a", "px.unset") {
			publish(t, g, v)
			s.expect(v)
		}
		if page := g.Admin(http.MethodGet, "/api/history/px.a", ""); len(valuesIn(page.Body)) != 6 {
			t.Errorf("the history has %s", page.Body)
		}
	}, withHistory)
}

func TestAPatternGetsEachCurrentValueOnce(t *testing.T) {
	topics := numbered("px.", 3000)
	each(t, takesPattern, func(t *testing.T, p protocol, l link) {
		g := l.node.Target
		publish(t, g, series(1, 2, append(topics, "chat.a")...)...)
		s := p.subscribe(l, "*")
		if count := s.until(2, topics...); count != len(topics) {
			t.Errorf("got %d values of %d topics", count, len(topics))
		}
		publish(t, g, value{"px.7", 3})
		s.expect(value{"px.7", 3})
		g.AwaitMetric("signalbox_latest_bytes", 0)
	}, func(c *gateway.Config) { c.History.Topics = []string{"chat.*"} })
}

func TestAStreamGetsAValueOnceThoughSeveralOfItsNamesMatch(t *testing.T) {
	l := link{t: t, node: gt.Start(t, prices)}
	topics := slices.Concat(numbered("px.a", 300), numbered("px.b", 300), []string{"px.a", "px.b"})
	publish(t, l.node.Target, series(1, 1, topics...)...)
	s := protocols[1].subscribe(l, "px.a*", "px.a", "px.*")
	s.until(1, topics...)
	publish(t, l.node.Target, value{"px.b", 2})
	s.expect(value{"px.b", 2})
}

func TestThoseWhoComeDuringABurstGetNothingTwiceOrOutOfOrder(t *testing.T) {
	each(t, all, func(t *testing.T, p protocol, l link) {
		const rounds = 40
		names := []string{"px.a", "px.b"}
		if p.patterns {
			names[1] = "px.b*"
		}
		var subscribers []*subscriber
		for round := range rounds {
			var publishing sync.WaitGroup
			publishing.Go(func() { publish(t, l.node.Target, series(10*round+1, 10*round+10, "px.a", "px.b")...) })
			subscribers = append(subscribers, &subscriber{t: t, read: p.open(l, names), newest: map[string]int{}})
			publishing.Wait()
		}
		for _, s := range subscribers {
			s.until(10*rounds, "px.a", "px.b")
		}
		publish(t, l.node.Target, value{"px.a", 1000})
		for _, s := range subscribers {
			s.expect(value{"px.a", 1000})
		}
	})
}

func TestSubscribersThatComeAtOnceShareTheRead(t *testing.T) {
	const count = 10_000
	nats := natstest.Single(t)
	network := relay.New(t, strings.TrimPrefix(nats.URL(), "nats://"))
	node := gt.Start(t, prices, gt.OnNATS("nats://"+network.Addr))
	publish(t, node.Target, value{"px.a", 1})
	network.BlackHole() // the first read lasts until all have come
	var got sync.WaitGroup
	for range count {
		got.Add(1)
		if err := node.NewSubscriber(t.Context()).Subscribe("px.a", func(gateway.Message) { got.Done() }); err != nil {
			t.Fatal(err)
		}
	}
	network.Heal()
	got.Wait()
	if n := node.Metric(reads); n > 20 { // all that come during one read share the next
		t.Errorf("%d subscribers took %v reads", count, n)
	}
}

func TestAFailedReadClosesASocketAndIsRepeatedForACallback(t *testing.T) {
	nats := natstest.Single(t)
	network := relay.New(t, strings.TrimPrefix(nats.URL(), "nats://"))
	l := link{t: t, node: gt.Start(t, prices, gt.OnNATS("nats://"+network.Addr))}
	publish(t, l.node.Target, value{"px.a", 1})
	socket := l.socket("/signal")
	network.Cut()
	callback := protocols[len(protocols)-1].subscribe(l, "px.a")
	socket.Send(signalSubscribe([]string{"px.a"}))
	socket.ExpectClose(1012)
	network.Heal()
	callback.expect(value{"px.a", 1})
}

type subscribed struct {
	Subscribe struct {
		Epoch                  string
		Offset                 uint64
		Recoverable, Recovered bool
		Publications           []json.RawMessage
	}
}

func TestACentrifugeClientRecoversWithTheNewestIfItLacksIt(t *testing.T) {
	l := link{t: t, node: gt.Start(t, prices, withHistory)}
	g := l.node.Target
	publish(t, g, series(1, 5, "px.a")...)
	first := l.centrifuge()
	first.Send(`{"id":2,"subscribe":{"channel":"px.a"}}`)
	start := gt.Decode[subscribed](first).Subscribe
	if !start.Recoverable || start.Recovered || start.Offset != 0 {
		t.Fatalf("a client that has no value yet was told %+v", start)
	}
	first.Expect(`{"push":{"channel":"px.a","pub":{"data":"<px.a#5>","offset":5}}}`)

	cases := []struct {
		epoch        string
		offset, told uint64
	}{{start.Epoch, 0, 0}, {start.Epoch, 2, 2}, {start.Epoch, 5, 5}, {start.Epoch, 9, 0}, {"other.0", 5, 0}}
	var sockets []*gt.Socket
	for _, c := range cases {
		s := l.centrifuge()
		s.Send(`{"id":2,"subscribe":{"channel":"px.a","recover":true,"epoch":%q,"offset":%d}}`, c.epoch, c.offset)
		r := gt.Decode[subscribed](s).Subscribe
		if !r.Recovered || r.Epoch != start.Epoch || r.Offset != c.told || len(r.Publications) > 0 {
			t.Fatalf("%+v: got %+v", c, r)
		}
		if c.told != 5 {
			s.Expect(`{"push":{"channel":"px.a","pub":{"data":"<px.a#5>","offset":5}}}`)
		}
		sockets = append(sockets, s)
	}
	publish(t, g, value{"px.a", 6})
	for _, s := range sockets {
		s.Expect(`{"push":{"channel":"px.a","pub":{"data":"<px.a#6>","offset":6}}}`)
	}
}

func TestResumeGetsOnlyTheNewest(t *testing.T) {
	node := gt.Start(t, prices, withHistory)
	publish(t, node.Target, series(1, 5, "px.a")...)
	calls := make(chan gateway.Message, 5)
	recovered, err := node.Resume(t.Context(), "px.a", gateway.Position{Offset: 2}, func(m gateway.Message) { calls <- m })
	if !recovered || err != nil {
		t.Fatalf("got %v, %v", recovered, err)
	}
	gt.Eventually(t, "the callback is called", func() bool { return len(calls) > 0 })
	if m := <-calls; m.Position.Offset != 5 || m.Missed {
		t.Errorf("got %+v", m)
	}
}

func TestAStreamResumesItsHistoryAndGetsOnlyTheNewestValue(t *testing.T) {
	for _, names := range []string{"topic=chat.a&topic=px.a", "pattern=*"} {
		g := gt.Start(t, prices, func(c *gateway.Config) { c.History.Topics = []string{"chat.*"} }).Target
		url := "http://" + g.Admins[0] + "/api/events?" + names
		s := gt.OpenStream(t, url)
		publish(t, g, value{"chat.a", 1})
		id := s.Next().ID
		publish(t, g, value{"px.a", 1})
		if e := s.Next(); e.ID != "" {
			t.Errorf("a value has an id: %+v", e)
		}
		s.Close()
		publish(t, g, series(2, 3, "chat.a", "px.a")...)
		s = gt.OpenStream(t, url, "Last-Event-ID", id)
		var got []value
		for range 3 {
			got = append(got, valuesIn(s.Next().Data)...)
		}
		publish(t, g, value{"px.a", 4})
		got = append(got, valuesIn(s.Next().Data)...)
		if text := fmt.Sprint(got); text != "[<chat.a#2> <chat.a#3> <px.a#3> <px.a#4>]" {
			t.Errorf("%s: got %s", names, text)
		}
	}
}

func TestAPollThatIsRepeatedGetsOnlyTheNewest(t *testing.T) {
	l := link{t: t, node: gt.Start(t, prices)}
	publish(t, l.node.Target, value{"px.a", 1})
	p := l.poller([]string{"px.a"})
	first := p.Poll("")
	if len(first) != 1 || fmt.Sprint(valuesIn(first[0].Data)) != "[<px.a#1>]" {
		t.Fatalf("got %v", first)
	}
	for _, v := range series(2, 3, "px.a") { // the answers are lost
		publish(t, l.node.Target, v)
		if got := p.Poll("", "Last-Event-ID", first[0].ID); len(got) != 1 || fmt.Sprint(valuesIn(got[0].Data)) != "["+v.String()+"]" {
			t.Fatalf("got %v, want %s", got, v)
		}
	}
}

func TestAMailboxThatMovesKeepsWhatItWasOwedAndRepeatsNothing(t *testing.T) {
	url := natstest.Single(t).URL()
	old, successor := gt.Start(t, prices, gt.OnNATS(url)), gt.Start(t, prices, gt.OnNATS(url))
	old.AwaitMetric("signalbox_cluster_nodes", 2)
	publish(t, old.Target, series(1, 1, "px.had", "px.owed")...)
	p := link{t: t, node: old}.poller([]string{"px.had", "px.owed"})
	p.Target = successor.Target
	s := &subscriber{t: t, newest: map[string]int{}, read: func() string { return fmt.Sprint(p.Poll("&wait=30")) }}
	s.until(1, "px.had", "px.owed")
	publish(t, old.Target, value{"px.owed", 2})
	old.Stop()
	s.expect(value{"px.owed", 2})
	publish(t, successor.Target, value{"px.had", 2})
	s.expect(value{"px.had", 2})
}

func TestSubscribersOfANodeThatWasCutOffStayAndGetTheLastValue(t *testing.T) {
	url := natstest.Single(t).URL()
	network := relay.New(t, strings.TrimPrefix(url, "nats://"))
	source := gt.Start(t, prices, gt.OnNATS(url))
	l := link{t: t, node: gt.Start(t, prices, gt.OnNATS("nats://"+network.Addr))}
	source.AwaitMetric("signalbox_cluster_nodes", 2)
	publish(t, source.Target, value{"px.a", 1})
	var subscribers []*subscriber
	for _, p := range protocols[:2] {
		subscribers = append(subscribers, p.subscribe(l, "px.a"), p.subscribe(l, "px.*"))
	}
	for _, s := range subscribers {
		s.expect(value{"px.a", 1})
	}
	network.Cut()
	publishPadded(t, source.Target, func() string { return strings.Repeat("x", 10_000) }, series(2, 3000, "px.a"))
	network.Heal()
	for _, s := range subscribers {
		s.until(3000, "px.a")
	}
	publish(t, source.Target, value{"px.a", 3001})
	for _, s := range subscribers {
		s.expect(value{"px.a", 3001})
	}
}
