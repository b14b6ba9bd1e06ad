package gateway

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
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
	// Local says that the message came by PublishLocal, or from an engine.
	Local bool
	// Missed says that publications before this one may have been lost, because
	// the callback fell too far behind or the cluster was broken.
	Missed bool
	// Position is the message's place in its topic's history, to Resume from. It is
	// zero in a topic without history.
	Position Position
}

func messageOf(pub *hub.Publication, missed bool) Message {
	m := Message{
		Topic: string(pub.Topic), Data: bytes.Clone(pub.Text()), Fields: pub.Fields(),
		Sender: pub.Sender.ID, User: strings.Clone(pub.Sender.User), Local: pub.Scope == hub.ThisNode,
		Missed: missed, Position: Position{Epoch: pub.Epoch, Offset: pub.Offset},
	}
	if pub.Sender.Info != "" {
		m.Info = []byte(pub.Sender.Info)
	}
	return m
}

// pubsub is the calls that a Gateway, a Subscriber and a Client share.
type pubsub struct {
	gateway *Gateway
	direct  *hub.Client // a Client's connection; nil stands for the program

	mu        sync.Mutex
	callbacks map[shard.Name]*hub.Callback
	closed    bool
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
	return p.PublishVia(nil, topic, data)
}

// PublishVia sends data to topic through engine.
func (p *pubsub) PublishVia(engine Engine, topic string, data []byte) error {
	g := p.gateway
	if engine == nil {
		engine = g.DefaultEngine()
	}
	return p.publish(data, func(h *hub.Hub) error {
		if engine == Engine(builtin{g}) {
			return h.Publish(p.direct, textPublication(topic, data), hub.PublishOptions{}, nil)
		}
		if err := h.MayPublish(p.direct, nil, []byte(topic)); err != nil {
			return err
		}
		return g.node.Engines.Publish(engine, topic, bytes.Clone(data))
	})
}

// PublishLocal sends data to the subscribers of this process only, and stores nothing.
func (p *pubsub) PublishLocal(topic string, data []byte) error {
	return p.publish(data, func(h *hub.Hub) error {
		return h.Publish(p.direct, textPublication(topic, data), hub.PublishOptions{Scope: hub.ThisNode}, nil)
	})
}

func textPublication(topic string, data []byte) *hub.Publication {
	p := &hub.Publication{Topic: []byte(topic)}
	p.SetText(data)
	return p
}

// publish makes the checks that all forms share, and marks the errors of send that may pass as ErrBusy.
func (p *pubsub) publish(data []byte, send func(*hub.Hub) error) error {
	g := p.gateway
	limits := g.node.Server.Limits
	if g.stopped.Load() {
		return ErrClosed
	}
	if err := limits.PacketChars.CheckChars(data); err != nil {
		return err
	}
	err := send(g.node.Hub)
	if over, ok := errors.AsType[*limit.Limit](err); ok && (over == limits.QueueBytes || over.OfUser) {
		return fmt.Errorf("%w: %w", ErrBusy, err)
	}
	return err
}

func (p *pubsub) subscribe(name shard.Name, callback func(Message)) error {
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
	err := p.join(p.direct, name)
	if err == nil {
		p.dropCallback(name)
	}
	return err
}

// join never blocks, since it asks for nothing that has to be waited for.
func (p *pubsub) join(c *hub.Client, name shard.Name) error {
	_, err := p.gateway.node.Hub.SubscribeAndWait(context.Background(), c, []shard.Name{name}, hub.SubscribeOptions{NoSync: true})
	return err
}

func (p *pubsub) subscribeCallback(name shard.Name, callback func(Message)) error {
	c := p.callbacks[name]
	if c == nil || c.CatchingUp() {
		c = p.gateway.node.Hub.NewCallback(p.direct)
		if err := p.join(&c.Client, name); err != nil {
			return err
		}
	}
	return p.keep(name, c, callback, hub.Subscribed{})
}

// keep makes c, which has joined name, the one subscription to it, or else closes c. callback first gets what
// the answer says that it has missed. mu is held.
func (p *pubsub) keep(name shard.Name, c *hub.Callback, callback func(Message), answer hub.Subscribed) error {
	if p.callbacks[name] != c {
		p.dropCallback(name)
		err := ErrClosed
		if !p.closed {
			err = p.gateway.node.Server.Limits.Subscriptions.Check(len(p.callbacks) + 1)
		}
		if err != nil {
			c.Close()
			return err
		}
	}
	if p.callbacks == nil {
		p.callbacks = make(map[shard.Name]*hub.Callback)
	}
	p.callbacks[name] = c
	c.Set(func(pub *hub.Publication, missed bool) { callback(messageOf(pub, missed)) }, answer)
	if p.direct != nil {
		p.gateway.node.Hub.Unsubscribe(p.direct, name)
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
	if c := p.callbacks[name]; c != nil {
		c.Close()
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
