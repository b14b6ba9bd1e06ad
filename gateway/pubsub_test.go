package gateway_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func socketsOnly(c *gateway.Config) { c.Protocols = []string{"peers", "signal"} }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// inbox is a callback whose messages a test can wait for.
type inbox chan gateway.Message

func newInbox() inbox                   { return make(inbox, 1000) }
func (in inbox) take(m gateway.Message) { in <- m }

func (in inbox) expect(t *testing.T, topic, data string) gateway.Message {
	t.Helper()
	select {
	case m := <-in:
		if m.Topic != topic || string(m.Data) != data {
			t.Fatalf("got %s on %s, want %s on %s", m.Data, m.Topic, data, topic)
		}
		return m
	case <-time.After(gt.Patience):
		t.Fatalf("no %s on %s", data, topic)
		return gateway.Message{}
	}
}

func TestOnePublicationReachesEveryKindOfSubscriber(t *testing.T) {
	test := func(t *testing.T, g *gt.Target, publisher, listener *gt.Node) {
		in := newInbox()
		must(t, listener.Gateway.Subscribe("t", in.take))
		peer := g.Dial("/peers")
		peer.Send(`{"type":2,"topic":"t"}`)
		peer.Read()
		socket, feed := g.Subscribe("t"), g.Stream("/events?topic=t")
		poller, streamer := gt.Poller{Target: g, ID: "poller"}, gt.Poller{Target: g, ID: "streamer"}
		poller.Post(`{"type":"subscribe","topics":["t"]}`)
		streamer.Post(`{"type":"subscribe","topics":["t"]}`)
		stream := g.Stream(streamer.Path())

		must(t, publisher.Publish("t", []byte("hi")))
		const signalled = `{"type":"publish","topic":"t","data":"hi","clients":3}`
		peer.Expect(`{"type":6,"topic":"t","data":"hi","src":0}`)
		socket.Expect(signalled)
		stream.Expect("[" + signalled + "]")
		gt.EqualJSON(t, poller.Poll("&wait=20")[0].Data, "["+signalled+"]")
		feed.Expect(`{"topic":"t","data":"hi"}`)
		in.expect(t, "t", "hi")

		peer.Send(`{"type":6,"topic":"t","data":{"a":1},"b":2}`)
		if m := in.expect(t, "t", `{"a":1}`); m.Sender == 0 || string(m.Fields) != `{"data":{"a":1},"b":2}` {
			t.Fatalf("got %+v", m)
		}
		socket.Read()
		must(t, publisher.Publish("t", []byte("\xff")))
		in.expect(t, "t", "\xff")
		socket.Expect(`{"type":"publish","topic":"t","data":"\ufffd","clients":3}`)
	}
	t.Run("node", func(t *testing.T) {
		n := gt.Start(t)
		test(t, n.Target, n, n)
	})
	t.Run("cluster", func(t *testing.T) {
		c := gt.StartCluster(t)
		test(t, c.Target, c.Nodes[1], c.Nodes[0])
	})
}

func TestSubscriptionsAreReplacedAndReleased(t *testing.T) {
	g := gt.Start(t, socketsOnly)
	ctx, cancel := context.WithCancel(t.Context())
	s, old, current, matched := g.NewSubscriber(ctx), newInbox(), newInbox(), newInbox()
	must(t, s.Subscribe("a.1", old.take))
	must(t, s.Subscribe("a.1", current.take))
	must(t, s.SubscribePattern("a.[0-9]", matched.take))
	must(t, s.Publish("a.1", []byte("1")))
	current.expect(t, "a.1", "1")
	matched.expect(t, "a.1", "1")

	s.Unsubscribe("a.1")
	s.Unsubscribe("a.[0-9]") // a topic of that name, not the pattern
	must(t, s.Publish("a.x", []byte("2")))
	must(t, s.Publish("a.1", []byte("3")))
	matched.expect(t, "a.1", "3")
	if len(old)+len(current) > 0 {
		t.Fatal("an ended subscription was called")
	}

	if err := s.Subscribe("t", nil); !errors.Is(err, gateway.ErrNoCallback) {
		t.Errorf("no callback gave %v", err)
	}
	if err := s.SubscribePattern("[a", old.take); err == nil {
		t.Error("an unclosed class was accepted")
	}
	if err := s.Publish("t", make([]byte, 65001)); err == nil || !strings.Contains(err.Error(), "65000") {
		t.Errorf("a long message gave %v", err)
	}
	cancel()
	g.AwaitMetric("signalbox_subscriptions", 0)
	if err := s.Subscribe("t", old.take); !errors.Is(err, gateway.ErrClosed) {
		t.Errorf("an ended subscriber gave %v", err)
	}
	g.Stop()
	if !errors.Is(g.Publish("t", nil), gateway.ErrClosed) {
		t.Error("a stopped gateway took a publication")
	}
}

// recorder is an engine that notes its calls, and loops publications back.
type recorder struct {
	gateway *gateway.Gateway
	before  func()

	mu    sync.Mutex
	calls []string
}

func (r *recorder) note(call string, pattern bool) error {
	if r.before != nil {
		r.before()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if pattern {
		call += " (pattern)"
	}
	r.calls = append(r.calls, call)
	return nil
}

func (r *recorder) Subscribe(_ context.Context, name string, pattern bool) error {
	return r.note("+"+name, pattern)
}

func (r *recorder) Unsubscribe(_ context.Context, name string, pattern bool) error {
	return r.note("-"+name, pattern)
}

func (r *recorder) Publish(_ context.Context, topic string, data []byte) error {
	return errors.Join(r.note(topic+"="+string(data), false), r.gateway.PublishLocal(topic, append([]byte("via "), data...)))
}

// drain returns the calls up to a marker that it sends through the same queue.
func (r *recorder) drain(t *testing.T) (calls []string) {
	t.Helper()
	gt.Eventually(t, "the engine has room", func() bool { return r.gateway.PublishVia(r, "marker", nil) == nil })
	gt.Eventually(t, "the engine has caught up", func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		i := slices.Index(r.calls, "marker=")
		if i >= 0 {
			calls, r.calls = r.calls[:i:i], r.calls[i+1:]
		}
		return i >= 0
	})
	return calls
}

func (r *recorder) expect(t *testing.T, want ...string) {
	t.Helper()
	if got := r.drain(t); !slices.Equal(got, want) {
		t.Fatalf("the engine heard %q, want %q", got, want)
	}
}

func TestEnginesFollowSubscriptions(t *testing.T) {
	g := gt.Start(t, socketsOnly)
	a, b, in := &recorder{gateway: g.Gateway}, &recorder{gateway: g.Gateway}, newInbox()
	socket := g.Subscribe("t")
	g.Attach(a)
	g.Attach(a)
	g.Attach(b)
	must(t, g.Gateway.Subscribe("t", in.take))
	must(t, g.SubscribePattern("p*", in.take))
	must(t, g.SubscribePattern("p*", in.take))
	g.UnsubscribePattern("p*")
	for _, engine := range []*recorder{a, b} {
		engine.expect(t, "+t", "+p* (pattern)", "-p* (pattern)")
	}
	g.Reset(a)
	a.expect(t, "+t")

	builtin := g.DefaultEngine()
	g.SetDefaultEngine(a)
	if g.DefaultEngine() != a {
		t.Fatal("the default engine did not change")
	}
	must(t, g.Publish("t", []byte("1")))
	in.expect(t, "t", "via 1")
	must(t, g.PublishVia(b, "t", []byte("2")))
	in.expect(t, "t", "via 2")
	must(t, g.PublishLocal("t", []byte("3")))
	in.expect(t, "t", "3")
	must(t, builtin.Publish(t.Context(), "t", []byte("4")))
	in.expect(t, "t", "4")
	a.expect(t, "t=1")

	g.Detach(a)
	if g.DefaultEngine() != builtin {
		t.Fatal("a detached engine is still the default")
	}
	g.Unsubscribe("t")
	_ = socket.Conn.CloseNow()
	g.AwaitMetric("signalbox_subscriptions", 0)
	a.expect(t)
	b.expect(t, "t=2", "-t")
}

func TestEnginesHearEachChangeInOrderUnderRaces(t *testing.T) {
	for _, queueBytes := range []int{0, 500} { // the small queue overflows all the time
		g := gt.Start(t, socketsOnly, func(c *gateway.Config) { c.Limits.QueueBytes = queueBytes })
		engine := &recorder{gateway: g.Gateway}
		var racers sync.WaitGroup
		for i := range 8 {
			racers.Go(func() {
				s := g.NewSubscriber(t.Context())
				for j := range 300 {
					topic := fmt.Sprint((i + j) % 3)
					_ = s.Subscribe(topic, func(gateway.Message) {})
					if i+j == 100 {
						g.Attach(engine)
					}
					s.Unsubscribe(topic)
				}
				_ = s.Subscribe("1", func(gateway.Message) {})
			})
		}
		racers.Wait()
		subscribed := map[string]bool{}
		for _, call := range engine.drain(t) {
			if subscribed[call[1:]] == (call[0] == '+') {
				t.Fatalf("the engine heard %s twice in a row", call)
			}
			subscribed[call[1:]] = call[0] == '+'
		}
		if subscribed["0"] || !subscribed["1"] || subscribed["2"] {
			t.Fatalf("the engine ended on %v", subscribed)
		}
	}
}

func TestSlowAndPanickingCodeStallsNobody(t *testing.T) {
	g := gt.Start(t, socketsOnly, func(c *gateway.Config) { c.Loops, c.Limits.PendingBytes = 1, 1000 })
	release := make(chan struct{})
	g.Attach(&recorder{before: func() { <-release }})
	g.Attach(&recorder{before: func() { panic("in an engine") }})
	slow := newInbox()
	must(t, g.NewSubscriber(t.Context()).Subscribe("t", func(m gateway.Message) { <-release; slow.take(m) }))
	must(t, g.NewSubscriber(t.Context()).Subscribe("t", func(gateway.Message) { panic("in a callback") }))

	socket := g.Subscribe("t")
	for i := range 100 {
		socket.Send(`{"type":"publish","topic":"t","data":%d}`, i)
		socket.Expect(`{"type":"publish","topic":"t","data":%d,"clients":1}`, i)
	}
	close(release)
	told := false
	for m := range slow {
		told = told || m.Missed
		if string(m.Data) == "99" {
			break
		}
	}
	if !told {
		t.Error("the slow callback was not told of what it missed")
	}
	gt.Eventually(t, "both panics are logged", func() bool {
		return strings.Contains(g.Logs(), "in an engine") && strings.Contains(g.Logs(), "in a callback")
	})
}

func TestResumeReplacesASubscriptionAtTheLimit(t *testing.T) {
	g := gt.Start(t, socketsOnly, func(c *gateway.Config) { c.History.Topics, c.Limits.TotalSubscriptions = []string{"kept"}, 1 })
	must(t, g.Gateway.Subscribe("kept", func(gateway.Message) {}))
	_, err := g.PublishAndWait(t.Context(), "kept", []byte("missed"))
	must(t, err)
	in := newInbox()
	if recovered, err := g.Resume(t.Context(), "kept", gateway.Position{}, in.take); !recovered || err != nil {
		t.Fatalf("got %v, %v", recovered, err)
	}
	in.expect(t, "kept", "missed")
}
