package latest

import (
	"crypto/rand"
	"crypto/tls"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// noise is 104 bytes that hardly compress.
func noise() string { return rand.Text() + rand.Text() + rand.Text() + rand.Text() }

func littlePending(c *gateway.Config) { c.Limits.PendingBytes = 128 << 10 }

// The client reads nothing while 1.5 MB is published. It then gets what its own kernel and the gateway's held.
func TestAClientThatStallsIsNotClosedAndHasLittleToCatchUpOn(t *testing.T) {
	const updates, most = 5000, 1000
	stall := func(t *testing.T, p protocol, l link) {
		l.narrow = true
		s := p.subscribe(l, "px.a", "px.b")
		publishPadded(t, l.node.Target, noise, series(1, updates, "px.a", "px.b"))
		if count := s.until(updates, "px.a", "px.b"); count > most {
			t.Errorf("got %d values, want at most %d", count, most)
		}
		l.node.AwaitMetric("signalbox_latest_bytes", 0)
		publish(t, l.node.Target, value{"px.a", updates + 1})
		s.expect(value{"px.a", updates + 1})
	}
	t.Run("plain", func(t *testing.T) { each(t, all, stall, littlePending) })
	t.Run("delayed", func(t *testing.T) { each(t, held, stall, littlePending, delayed(time.Millisecond)) })
	t.Run("TLS and compression", func(t *testing.T) {
		pair := gt.Certificate(t)
		each(t, held, func(t *testing.T, p protocol, l link) {
			l.tls, l.compress = &tls.Config{RootCAs: pair.Roots}, true
			stall(t, p, l)
		}, littlePending, func(c *gateway.Config) {
			c.Compression, c.TLSCert, c.TLSKey = true, pair.CertFile, pair.KeyFile
		})
	})
}

func TestValuesBeyondTheLimitAreReadAgainAndNotHeld(t *testing.T) {
	topics := numbered("px.", 3000)
	each(t, takesPattern, func(t *testing.T, p protocol, l link) {
		l.narrow = true
		s := p.subscribe(l, "px.*")
		publishPadded(t, l.node.Target, noise, series(1, 3, topics...))
		if held := l.node.Metric("signalbox_latest_bytes"); held == 0 || held > 512<<10 {
			t.Errorf("%v bytes are held", held)
		}
		s.until(3, topics...)
		l.node.AwaitMetric("signalbox_latest_bytes", 0)
	}, littlePending)
}

func TestAPatternIsReadAtThePaceOfItsSocket(t *testing.T) {
	topics := numbered("px.", 5000)
	l := link{t: t, node: gt.Start(t, prices, littlePending), narrow: true}
	publishPadded(t, l.node.Target, noise, series(1, 1, topics...))
	s := protocols[1].subscribe(l, "px.*")
	for taken := 1; taken <= len(topics); taken++ {
		s.next()
		if taken%1000 == 0 && int(l.node.Metric(reads)) > taken+1500 {
			t.Fatalf("%v reads for a client that has taken %d values", l.node.Metric(reads), taken)
		}
	}
}

func TestOtherTopicsOfASlowClientLoseNothing(t *testing.T) {
	const updates = 2000
	each(t, held, func(t *testing.T, p protocol, l link) {
		l.narrow = true
		s := p.subscribe(l, "px.a", "plain")
		publishPadded(t, l.node.Target, noise, series(1, updates, "px.a", "plain"))
		for s.newest["plain"] < updates {
			before := s.newest["plain"]
			if v := s.next(); v.topic == "plain" && v.n != before+1 {
				t.Fatalf("%s came after number %d", v, before)
			}
		}
		s.until(updates, "px.a")
	})
}

func TestNoValueIsKeptForASubscriptionThatHasEnded(t *testing.T) {
	l := link{t: t, node: gt.Start(t, prices), narrow: true}
	g := l.node.Target
	staying, leaving := l.socket("/signal"), l.socket("/signal")
	staying.Send(signalSubscribe([]string{"px.a"}))
	leaving.Send(signalSubscribe([]string{"px.a"}))
	g.AwaitMetric("signalbox_subscriptions", 2)
	publishPadded(t, g, noise, series(1, 2000, "px.a"))
	gt.Eventually(t, "a value is held", func() bool { return g.Metric("signalbox_latest_bytes") > 0 })
	staying.Send(`{"type":"unsubscribe","topics":["px.a"]}`)
	_ = leaving.Conn.CloseNow()
	g.AwaitMetric("signalbox_latest_bytes", 0)
}

func TestAPatternThatIsOwedMoreTopicsThanItCanNameGetsThemAll(t *testing.T) {
	topics := numbered("px.", 70_000)
	l := link{t: t, node: gt.Start(t, prices, littlePending), narrow: true}
	s := protocols[1].subscribe(l, "px.*")
	publish(t, l.node.Target, series(1, 1, topics...)...)
	for got := map[value]bool{}; len(got) < len(topics); {
		for _, v := range valuesIn(s.read()) { // some come twice
			got[v] = true
		}
	}
}

func TestAStreamWhoseMailboxIsOnAnotherNodeSkipsValuesToo(t *testing.T) {
	const updates, most = 5000, 1000
	url := natstest.Single(t).URL()
	owner, other := gt.Start(t, prices, gt.OnNATS(url)), gt.Start(t, prices, gt.OnNATS(url))
	other.AwaitMetric("signalbox_cluster_nodes", 2)
	path, l := link{t: t, node: owner}.poller([]string{"px.a"}).Path(), link{t: t, node: other, narrow: true}
	s := &subscriber{t: t, read: l.stream(l.url(path)), newest: map[string]int{}}
	publishPadded(t, other.Target, noise, series(1, updates, "px.a"))
	if count := s.until(updates, "px.a"); count > most {
		t.Errorf("got %d values, want at most %d", count, most)
	}
}
