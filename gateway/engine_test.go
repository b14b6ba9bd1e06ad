package gateway_test

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// slowEngine takes a tenth of a second for each publication.
type slowEngine struct{ published atomic.Int64 }

func (*slowEngine) Subscribe(context.Context, string, bool) error   { return nil }
func (*slowEngine) Unsubscribe(context.Context, string, bool) error { return nil }

func (e *slowEngine) Publish(ctx context.Context, _ string, _ []byte) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(100 * time.Millisecond):
		e.published.Add(1)
		return nil
	}
}

func TestAGracefulStopGivesAnEngineAllTheTimeThatIsLeft(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, func(c *gateway.Config) { c.Protocols, c.DrainTimeout = []string{"events"}, 15*time.Second })
	const queued = 20
	engine := new(slowEngine)
	for range queued {
		if err := g.PublishVia(engine, "topic", nil); err != nil {
			t.Fatal(err)
		}
	}
	g.Stop()
	if got := engine.published.Load(); got != queued {
		t.Errorf("the engine got %d of %d publications", got, queued)
	}
}

func keepsChat(c *gateway.Config) {
	c.Protocols, c.Fsync, c.History.Topics = []string{"events"}, "interval", []string{"chat.*"}
}

func expectHistory(t *testing.T, g *gt.Node, topic string, want ...string) gateway.HistoryPage {
	t.Helper()
	page, err := g.History(t.Context(), topic, gateway.HistoryQuery{})
	must(t, err)
	var got []string
	for _, m := range page.Messages {
		got = append(got, string(m.Data))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("%s has %q, want %q", topic, got, want)
	}
	return page
}

func recovers(t *testing.T, g *gt.Node, from gateway.Position) bool {
	t.Helper()
	s := g.NewSubscriber(t.Context())
	defer s.Close()
	recovered, err := s.Resume(t.Context(), "chat.a", from, func(gateway.Message) {})
	must(t, err)
	return recovered
}

func TestWhatAnyEngineDeliversIsStoredOnceInACluster(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	a, b := gt.Start(t, keepsChat, gt.OnNATS(nats.URL())), gt.Start(t, keepsChat, gt.OnNATS(nats.URL()))
	must(t, a.PublishLocal("chat.a", []byte("the program's, since there is no engine")))
	holder, other := &recorder{gateway: a.Gateway}, &recorder{gateway: b.Gateway}
	a.Attach(holder)
	must(t, a.PublishLocal("chat.a", []byte("at once")))
	expectHistory(t, a, "chat.a", "at once")
	b.Attach(other)
	stream := b.Stream("/events?topic=chat.a")
	for _, text := range []string{"same", "same", "last"} {
		must(t, a.PublishLocal("chat.a", []byte(text)))
		must(t, b.PublishLocal("chat.a", []byte(text)))
		stream.Expect(`{"topic":"chat.a","data":%q}`, text)
	}
	must(t, a.NewSubscriber(t.Context()).PublishLocal("chat.a", []byte("the program's")))
	if page := expectHistory(t, b, "chat.a", "at once", "same", "same", "last"); !page.Complete {
		t.Error("there is a gap")
	}

	// A client's subscription to the history's pattern is no change.
	must(t, a.SubscribePattern("chat.*", func(gateway.Message) {}))
	a.UnsubscribePattern("chat.*")
	holder.expect(t, "+chat.* (pattern)")
	other.expect(t, "+chat.a")
}

// fragileEngine is down, or refuses to subscribe, while a test says so.
type fragileEngine struct {
	slowEngine
	down, refusing atomic.Bool
}

func failIf(failing *atomic.Bool) error {
	if failing.Load() {
		return errors.New("as the test says")
	}
	return nil
}

func (e *fragileEngine) Subscribe(context.Context, string, bool) error { return failIf(&e.refusing) }
func (e *fragileEngine) Err() error                                    { return failIf(&e.down) }

func TestWhatAnyEngineMayHaveMissedIsAGap(t *testing.T) {
	t.Parallel()
	g, engine := gt.Start(t, keepsChat), new(fragileEngine)
	g.Attach(engine)
	head := func() gateway.Position { return expectHistory(t, g, "chat.a").Newest }
	for name, c := range map[string]struct{ fail, heal func() }{
		"Reset":      {func() { g.Reset(engine) }, nil},
		"ReportLoss": {g.ReportLoss, nil},
		"Detach":     {func() { g.Detach(engine); g.Attach(engine) }, nil},
		"Err":        {func() { engine.down.Store(true) }, func() { engine.down.Store(false) }},
		"Subscribe":  {func() { engine.refusing.Store(true); g.Reset(engine) }, func() { engine.refusing.Store(false) }},
	} {
		before := head()
		if !recovers(t, g, before) {
			t.Errorf("there is a gap before %s", name)
		}
		c.fail()
		if recovers(t, g, before) {
			t.Errorf("%s is no gap", name)
		}
		during := head()
		if c.heal == nil {
			continue
		}
		if recovers(t, g, during) {
			t.Errorf("a client recovers while %s fails", name)
		}
		c.heal()
		gt.Eventually(t, "positions recover again", func() bool { return recovers(t, g, head()) })
		if recovers(t, g, during) {
			t.Errorf("a position recovers that was given while %s failed", name)
		}
	}
}
