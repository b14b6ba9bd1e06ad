package gateway

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"unicode/utf8"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
)

// PubSubVersion is the version of the pub/sub specification that this API follows.
const PubSubVersion = 0

var (
	// ErrClosed is for a call on a gateway, subscriber or client that has ended.
	ErrClosed = hub.ErrClosed
	// ErrBusy is for a message that was not sent because too many are waiting.
	// It may be sent again.
	ErrBusy = errors.New("not sent")
	// ErrNoCallback is for a nil callback where there is no connection to deliver to.
	ErrNoCallback = errors.New("only a Client can subscribe without a callback")
)

// Message is a publication, as a callback gets it. The callback may keep it.
type Message struct {
	Topic string
	// Data is the text that was published. Of a client's JSON message it is the
	// content of a string in "data", else the JSON of "data", else Fields.
	Data []byte
	// Fields is all of the publication's extra fields, as a JSON object. They are
	// the sender's own words, whatever their names.
	Fields []byte
	// Sender is the publishing client's id, or 0 for a program or an engine.
	Sender uint64
	// User and Info are the "sub" and the JSON of the "info" in that client's token.
	User string
	Info []byte
	// Local says that the message came by PublishLocal, as every engine's does.
	Local bool
	// Missed says that publications before this one may have been lost, because
	// the callback fell too far behind or the cluster was broken.
	Missed bool
	// Position is the message's place in its topic's history, to Resume from. It is
	// zero in a topic without history.
	Position Position
}

func messageOf(pub *hub.Publication, missed bool) Message {
	user, info := pub.User()
	return Message{
		Topic: string(pub.Topic), Data: bytes.Clone(pub.Text()), Fields: pub.Fields(),
		Sender: pub.Src, User: user, Info: bytes.Clone(info), Local: pub.Local,
		Missed: missed, Position: Position(history.PositionOf(pub)),
	}
}

// pubsub is the calls that a Gateway, a Subscriber and a Client share.
type pubsub struct {
	gateway *Gateway
	direct  *hub.Client   // a Client's connection
	grant   *auth.Grant   // a Client's
	id      atomic.Uint64 // a Client's, from its first publication on

	mu        sync.Mutex
	callbacks map[shard.Name]callbackSubscription
	closed    bool
}

type callbackSubscription struct {
	*hub.Callback
	replay *replay // nil unless Resume made the subscription
}

// Subscribe calls callback with each publication on topic, in order, on a
// goroutine of its own; it may block, and a panic in it is logged. On a Client a
// nil callback sends each publication's Data to the connection instead. An
// earlier subscription to the same topic is replaced.
func (p *pubsub) Subscribe(topic string, callback func(Message)) error {
	return p.subscribe(shard.Name{Text: topic}, callback)
}

// SubscribePattern is Subscribe for every topic that a Redis-style glob
// matches: *, ?, [a-z], [^a] and backslash escapes. A connection that several
// subscriptions match gets a publication once.
func (p *pubsub) SubscribePattern(pattern string, callback func(Message)) error {
	if p.grant != nil && !p.grant.Admin() {
		return errors.New("patterns need a token with the admin claim")
	}
	return p.subscribe(shard.Name{Text: pattern, Pattern: true}, callback)
}

// Unsubscribe ends the subscription to topic, if there is one. A call of its
// callback that has begun runs on.
func (p *pubsub) Unsubscribe(topic string) { p.unsubscribe(shard.Name{Text: topic}) }

// UnsubscribePattern is Unsubscribe for a pattern.
func (p *pubsub) UnsubscribePattern(pattern string) {
	p.unsubscribe(shard.Name{Text: pattern, Pattern: true})
}

// Publish sends data to topic through the default engine. Like the other forms
// it never blocks and does not keep data; nil means that it is on its way.
// A Client is named as the sender, except through an engine of the program's.
func (p *pubsub) Publish(topic string, data []byte) error {
	return p.PublishVia(p.gateway.DefaultEngine(), topic, data)
}

// PublishVia sends data to topic through engine.
func (p *pubsub) PublishVia(engine Engine, topic string, data []byte) error {
	g := p.gateway
	if engine == nil {
		engine = g.DefaultEngine()
	}
	return p.publish(topic, data, func(from hub.Sender) error {
		if engine == Engine(builtin{g}) {
			return g.node.Hub.Publish(hub.FromText([]byte(topic), data, from), hub.Everywhere)
		}
		return g.node.Engines.Publish(engine, topic, bytes.Clone(data))
	})
}

// PublishLocal sends data to the subscribers of this process only. It is how an
// engine delivers what its broker sent.
func (p *pubsub) PublishLocal(topic string, data []byte) error {
	return p.publish(topic, data, func(from hub.Sender) error {
		pub := hub.FromText([]byte(topic), data, from)
		pub.Local = true
		return p.gateway.node.Hub.Publish(pub, hub.ThisNode)
	})
}

// sender returns who publishes: a Client, or else the program.
func (p *pubsub) sender() (hub.Sender, error) {
	if p.direct == nil {
		return hub.Sender{}, nil
	}
	if p.id.Load() == 0 {
		id, err := p.gateway.node.Hub.IDs.Next()
		if err != nil {
			return hub.Sender{}, fmt.Errorf("%w: %w", ErrBusy, err)
		}
		p.id.CompareAndSwap(0, id)
	}
	return hub.Sender{ID: p.id.Load(), Grant: p.grant, Account: p.direct.Account()}, nil
}

func (p *pubsub) publish(topic string, data []byte, send func(from hub.Sender) error) error {
	g := p.gateway
	limits := g.node.Server.Limits
	switch {
	case g.stopped.Load():
		return ErrClosed
	case !utf8.ValidString(topic):
		return fmt.Errorf("the topic %q is not valid UTF-8", topic)
	}
	if err := g.node.Hub.MayPublishRoom(p.grant, []byte(topic)); err != nil {
		return err
	}
	if err := limits.PacketChars.CheckChars(data); err != nil {
		return err
	}
	from, err := p.sender()
	if err != nil {
		return err
	}
	err = send(from)
	if over, ok := errors.AsType[*limit.Limit](err); ok && (over == limits.QueueBytes || over.OfUser()) {
		return fmt.Errorf("%w: %w", ErrBusy, err)
	}
	return err
}

func (p *pubsub) subscribe(name shard.Name, callback func(Message)) error {
	h := p.gateway.node.Hub
	if _, err := h.Rooms(p.grant, []string{name.Text}); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.closed || p.gateway.stopped.Load():
		return ErrClosed
	case callback != nil:
		return p.subscribeCallback(name, callback)
	case p.direct == nil:
		return ErrNoCallback
	}
	// Subscribing before dropping the callback keeps the topic from being empty in between, so engines see no change.
	err := h.Subscribe(p.direct, name)
	if err == nil {
		p.dropCallback(name)
	}
	return err
}

func (p *pubsub) subscribeCallback(name shard.Name, callback func(Message)) error {
	h := p.gateway.node.Hub
	c := p.callbacks[name].Callback
	if c == nil {
		if err := p.gateway.node.Server.Limits.Subscriptions.Check(len(p.callbacks) + 1); err != nil {
			return err
		}
		c = h.NewCallback()
		if p.direct != nil {
			c.Client.ChargeTo(p.direct.Account())
		}
	}
	c.Set(func(pub *hub.Publication, missed bool) { callback(messageOf(pub, missed)) })
	if err := h.Subscribe(&c.Client, name); err != nil {
		return err
	}
	if p.callbacks == nil {
		p.callbacks = make(map[shard.Name]callbackSubscription)
	}
	p.callbacks[name] = callbackSubscription{Callback: c}
	if p.direct != nil {
		h.Unsubscribe(p.direct, name)
	}
	return nil
}

func (p *pubsub) unsubscribe(name shard.Name) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dropCallback(name)
	if p.direct != nil {
		p.gateway.node.Hub.Unsubscribe(p.direct, name)
	}
}

func (p *pubsub) dropCallback(name shard.Name) {
	if c := p.callbacks[name].Callback; c != nil {
		c.Set(nil)
		p.gateway.node.Hub.Close(&c.Client)
		delete(p.callbacks, name)
	}
}

func (p *pubsub) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for name := range p.callbacks {
		p.dropCallback(name)
	}
	p.closed = true
	if p.direct != nil {
		p.gateway.node.Hub.Close(p.direct)
	}
}

// Subscriber is a set of subscriptions that end together. It is safe for
// concurrent use.
type Subscriber struct {
	pubsub
	detach func() bool
}

// NewSubscriber returns a subscriber that lasts until ctx ends or it is closed.
func (g *Gateway) NewSubscriber(ctx context.Context) *Subscriber {
	s := &Subscriber{pubsub: pubsub{gateway: g}}
	s.detach = context.AfterFunc(ctx, s.close)
	return s
}

// Close ends all of the subscriber's subscriptions.
func (s *Subscriber) Close() {
	s.detach()
	s.close()
}
