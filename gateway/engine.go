package gateway

import (
	"context"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/engines"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/engines/recorder"
)

// Engine connects a gateway to a message broker. It hands what the broker sends
// to PublishLocal. On a stored topic that is stored once, by one node: see Confirmer.
//
// The gateway makes one call on an engine at a time, in order, on a goroutine
// that may block. An error or a panic is logged and counted. The context ends
// when the gateway has stopped. An engine is told from others by ==, so it is
// usually a pointer. If it has the methods String() string and Err() error, the
// dashboard shows its name and state, and its outages are logged.
//
// A client's subscription is confirmed once Subscribe has returned, or after 1.5
// seconds. See WillFlush for an engine that sends many changes at once.
type Engine interface {
	// Subscribe says that a topic or pattern has got its first subscriber in this process. That may be the history.
	Subscribe(ctx context.Context, name string, pattern bool) error
	// Unsubscribe says that it has lost its last.
	Unsubscribe(ctx context.Context, name string, pattern bool) error
	// Publish sends data to the broker. Programs may also call it directly.
	Publish(ctx context.Context, topic string, data []byte) error
}

// WillFlush reports whether a Subscribe or Unsubscribe with this context may
// return before the broker has the change. That is so when the gateway calls an
// engine that has the method Flush(context.Context) error. The gateway calls
// Flush after each run of changes, and confirms the subscriptions only then.
func WillFlush(ctx context.Context) bool { return engines.WillFlush(ctx) }

// Confirmer is an engine that can show that it has missed nothing. It hands what
// its broker sends to Receive, and calls ReportLoss whenever it may have missed some.
//
// One node subscribes to the stored topics, and stores what its engines deliver.
// Whatever may have gone unstored is a gap. With a Confirmer that is exact. Of
// another engine's outage the gateway learns only through Err or Reset.
type Confirmer interface {
	Engine
	// Confirm makes a round trip to the broker, about patterns that Subscribe has been
	// given. It returns once all that the broker had before has been handed to Receive.
	// It fails while the broker is away, also if there are no patterns.
	Confirm(ctx context.Context, patterns []string) (Confirmation, error)
}

// Confirmation is the answer to Confirm. Its fields are those of [engines.Confirmation].
type Confirmation = engines.Confirmation

// Receive is PublishLocal for what a Confirmer's broker has sent. While the store
// is behind, it waits for up to two seconds.
func (g *Gateway) Receive(topic string, data []byte) error {
	return g.fromEngine(topic, data, recorder.Patience)
}

// PublishLocal sends data to the subscribers of this process only. It is also how
// an engine delivers what its broker sent. So while an engine that is no Confirmer
// is attached, a publication on a stored topic counts as that broker's, and one
// node stores it for all. A Subscriber's or a Client's PublishLocal never does.
func (g *Gateway) PublishLocal(topic string, data []byte) error {
	if g.node.Engines.AnyPlain() {
		return g.fromEngine(topic, data, 0)
	}
	return g.pubsub.PublishLocal(topic, data)
}

func (g *Gateway) fromEngine(topic string, data []byte, patience time.Duration) error {
	if g.stopped.Load() {
		return ErrClosed
	}
	if taken, err := g.node.Recorder.Receive(topic, data, patience); taken {
		return err
	}
	return g.pubsub.PublishLocal(topic, data)
}

// ReportLoss says that an attached engine may have missed what its broker
// published. The engine calls it before it delivers anything later.
func (g *Gateway) ReportLoss() { g.node.Recorder.Lost() }

// Attach tells engine of every present and future subscription. Any number of
// engines can be attached; attaching one twice does nothing.
func (g *Gateway) Attach(engine Engine) { g.node.Engines.Attach(engine, false) }

// Reset is Attach that tells engine of the present subscriptions even if it
// has heard of them before, as it needs after losing its broker. It
// includes ReportLoss.
func (g *Gateway) Reset(engine Engine) { g.node.Engines.Attach(engine, true) }

// Detach tells engine of no more subscriptions. If it was the default engine,
// the built-in one is again.
func (g *Gateway) Detach(engine Engine) {
	if current := g.defaultEngine.Load(); *current == engine {
		g.defaultEngine.CompareAndSwap(current, new(Engine(builtin{g})))
	}
	g.node.Engines.Detach(engine)
}

// DefaultEngine returns the engine that Publish uses. At first that is the
// built-in one, which reaches this process and, with Config.NATS, its cluster.
func (g *Gateway) DefaultEngine() Engine { return *g.defaultEngine.Load() }

// SetDefaultEngine attaches engine and has Publish use it. nil brings back the
// built-in one. The built-in protocols always take the built-in one, since their
// messages carry a sender and fields that an engine's text cannot.
func (g *Gateway) SetDefaultEngine(engine Engine) {
	if engine == nil || engine == Engine(builtin{g}) {
		engine = builtin{g}
	} else {
		g.Attach(engine)
	}
	g.defaultEngine.Store(&engine)
}

// builtin is the hub and its cluster as an Engine. They already know every subscription, so Subscribe and Unsubscribe
// do nothing.
type builtin struct{ gateway *Gateway }

func (builtin) Subscribe(context.Context, string, bool) error   { return nil }
func (builtin) Unsubscribe(context.Context, string, bool) error { return nil }

func (b builtin) Publish(_ context.Context, topic string, data []byte) error {
	return b.gateway.PublishVia(b, topic, data)
}
