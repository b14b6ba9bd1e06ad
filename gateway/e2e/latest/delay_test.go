package latest

import (
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestABurstThatFitsTheSocketArrivesWhole(t *testing.T) {
	each(t, func(p protocol) bool { return p.held && p.name != "signal stream" }, func(t *testing.T, p protocol, l link) {
		s, burst := p.subscribe(l, "px.a"), series(1, 80, "px.a")
		publish(t, l.node.Target, burst...)
		s.expect(burst...)
	})
}

func TestAValueThatWaitsForTheDelayIsReplaced(t *testing.T) {
	const delay = 200 * time.Millisecond
	each(t, held, func(t *testing.T, p protocol, l link) {
		s, start := p.subscribe(l, "px.a"), time.Now()
		for _, v := range series(1, 100, "px.a") {
			publish(t, l.node.Target, v)
		}
		count := s.until(100, "px.a")
		if rests := int(time.Since(start) / delay); count > rests+3 {
			t.Errorf("got %d values in %d delays", count, rests)
		}
	}, delayed(delay))
}

// A long delay outlasts the test, so a publication that waits for it comes only when another takes it along.
func TestARulesDelayReplacesTheFlags(t *testing.T) {
	const long = 10 * time.Second
	for name, option := range map[string]gt.Option{
		"longer": func(c *gateway.Config) { c.Topics = []gateway.TopicRule{{Match: "slow", BatchDelay: new(long)}} },
		"zero": func(c *gateway.Config) {
			c.BatchDelay, c.Topics = long, []gateway.TopicRule{{Match: "quick", BatchDelay: new(time.Duration(0))}}
		},
	} {
		t.Run(name, func(t *testing.T) {
			each(t, held, func(t *testing.T, p protocol, l link) {
				g, s := l.node.Target, p.subscribe(l, "slow", "quick")
				publish(t, g, value{"slow", 1})
				s.expect(value{"slow", 1})
				start, before := time.Now(), g.Metric("signalbox_messages_sent_total")
				for _, v := range series(2, 20, "slow") {
					publish(t, g, v)
				}
				if sent := g.Metric("signalbox_messages_sent_total") - before; sent > 1 && time.Since(start) < long/2 {
					t.Errorf("%v publications did not wait", sent)
				}
				for _, v := range series(1, 10, "quick") { // these would take longer than the client's patience
					publish(t, g, v)
					s.until(v.n, "quick")
				}
				s.until(20, "slow")
			}, option)
		})
	}
}

func TestARulesDelayHasItsPublicationsCompressedInBatches(t *testing.T) {
	l := link{t: t, compress: true, node: gt.Start(t, func(c *gateway.Config) {
		c.Compression, c.Topics = true, []gateway.TopicRule{{Match: "slow", BatchDelay: new(10 * time.Second)}}
	})}
	s := l.centrifuge()
	for _, channel := range []string{"slow", "quick"} {
		s.Send(`{"id":2,"subscribe":{"channel":%q}}`, channel)
		s.Read()
	}
	publish(t, l.node.Target, value{"slow", 1})
	s.Read()
	publish(t, l.node.Target, series(2, 5, "slow")...)
	publish(t, l.node.Target, value{"quick", 1}) // which takes them along
	if frame := s.Read(); len(valuesIn(frame)) != 5 {
		t.Errorf("the frame is %s", frame)
	}
}

func TestAPeerGetsNoOlderValueAfterItsOwn(t *testing.T) {
	l := link{t: t, node: gt.Start(t, prices, delayed(10*time.Second))}
	g, peer := l.node.Target, l.socket("/peers")
	peer.Send(`{"type":2,"topic":"px.a"}`)
	peer.Read()
	others := protocols[len(protocols)-1].subscribe(l, "px.a")
	for _, v := range series(1, 3, "px.a") { // the last is sure to wait
		publish(t, g, v)
		others.expect(v)
	}
	peer.Send(`{"type":6,"topic":"px.a","data":"%s"}`, value{"px.a", 4})
	others.expect(value{"px.a", 4})
	g.AwaitMetric("signalbox_latest_bytes", 0)
	publish(t, g, value{"px.a", 5})
	others.expect(value{"px.a", 5})
	peer.Send(`{"type":1,"topic":""}`) // its echo takes the waiting value along
	for got := 0; got != 5; {
		for _, v := range valuesIn(peer.Read()) {
			got = v.n
		}
		if got == 3 || got == 4 {
			t.Fatalf("the peer got number %d", got)
		}
	}
}
