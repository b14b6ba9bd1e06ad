package hub

import (
	"context"
	"errors"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/packet"
	"github.com/signalbox-gateway/signalbox/codec/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Scope is how far a publication goes.
type Scope bool

// The scopes.
const (
	Everywhere Scope = true
	ThisNode   Scope = false
)

// Broadcast publishes a packet or signalling message of c's, on c's loop. If the
// topic has a history that later fails to store it, c gets its protocol's error.
func (h *Hub) Broadcast(c *Client, grant *auth.Grant, topic []byte, members jsonscan.Members) error {
	l := c.conn.Loop()
	local := &h.locals[l.Index()]
	local.publication, local.extra = FromClient(local.extra, topic, members, c.kind, Sender{ID: c.id, Grant: grant, Account: c.Account()})
	if h.stores(topic, Everywhere) {
		return h.History.Append(&local.publication, c.reportFailure(members))
	}
	return h.publish(l, local, Everywhere)
}

// reportFailure returns the callback that tells c if its message was not stored.
func (c *Client) reportFailure(members jsonscan.Members) func(uint64, error) {
	var sent []byte // a packet's error echoes its members
	if c.kind == Packets {
		sent = members.AppendExcept(nil)
	}
	return func(_ uint64, err error) {
		if err == nil {
			return
		}
		text := signal.AppendError(nil, err)
		if c.kind == Packets {
			text = packet.AppendError(nil, (&Publication{Extra: sent}).members(), err)
		}
		c.conn.PostSized(len(text), func() { c.conn.Send(text) })
	}
}

// BroadcastData publishes a JSON value of c's together with c's ClientInfo, on
// c's loop. If the topic has a history, it calls later for History.Append's callback.
func (h *Hub) BroadcastData(c *Client, topic, data, info []byte, later func() func(offset uint64, err error)) error {
	l := c.conn.Loop()
	local := &h.locals[l.Index()]
	local.extra = append(append(append(local.extra[:0], info...), dataMember...), data...)
	local.publication = Publication{Topic: topic, Info: local.extra[:len(info)], Extra: local.extra[len(info):], Src: c.id, shape: fitsAll | onlyData}
	local.publication.Account = c.Account()
	if h.stores(topic, Everywhere) {
		return h.History.Append(&local.publication, later())
	}
	return h.publish(l, local, Everywhere)
}

// Publish publishes from any goroutine, and keeps nothing of p. What one
// goroutine publishes arrives in order. While a loop with subscribers is too
// far behind, the publication is refused whole. It does not wait for a history
// to store p.
func (h *Hub) Publish(p Publication, scope Scope) error {
	local := &local{publication: p}
	if h.stores(p.Topic, scope) {
		return h.History.Append(&local.publication, nil)
	}
	return h.publish(nil, local, scope)
}

// PublishAndWait is Publish, but blocks until a history has stored p or ctx ends.
func (h *Hub) PublishAndWait(ctx context.Context, p Publication, scope Scope) error {
	local := &local{publication: p}
	if !h.stores(p.Topic, scope) {
		return h.publish(nil, local, scope)
	}
	stored := make(chan error, 1)
	if err := h.History.Append(&local.publication, func(_ uint64, err error) { stored <- err }); err != nil {
		return err
	}
	select {
	case err := <-stored:
		return err
	case <-ctx.Done():
		return errUnconfirmed
	}
}

var errUnconfirmed = errors.New("the store did not confirm the publication in time; it may still be delivered")

// PublishPatiently is PublishAndWait that also waits for room, until ctx ends.
func (h *Hub) PublishPatiently(ctx context.Context, p Publication, scope Scope) error {
	for {
		for h.Congested() && ctx.Err() == nil {
			time.Sleep(time.Millisecond)
		}
		if err := h.PublishAndWait(ctx, p, scope); !errors.Is(err, h.limits.QueueBytes) || ctx.Err() != nil {
			return err
		}
		time.Sleep(time.Millisecond)
	}
}

func (h *Hub) publish(from *loop.Loop, local *local, scope Scope) error {
	counts := h.findAudiences(local)
	if h.anyFull(from, local.audiences) {
		return h.limits.QueueBytes.Refuse()
	}
	if err := h.roomForSender(from, local); err != nil {
		return err
	}
	if scope == Everywhere && h.Cluster != nil {
		if err := h.Cluster.Publish(&local.publication); err != nil {
			return err
		}
	}
	h.deliver(from, local, counts)
	return nil
}

// findAudiences sets local.audiences for local.publication, and returns its topic's counts.
func (h *Hub) findAudiences(local *local) shard.Counts {
	topic := local.publication.Topic
	audiences, counts := h.table.Audience(local.audiences[:0], topic)
	local.audiences = h.table.PatternAudience(audiences, topic)
	return counts
}

func (h *Hub) deliver(from *loop.Loop, local *local, counts shard.Counts) {
	p := &local.publication
	if from != nil {
		local.published.Add(1)
	} else {
		h.publishedOff.Add(1)
	}
	if tap := h.Tap.Load(); tap != nil {
		(*tap)(p.Topic)
	}
	p.what, p.Clients = packet.Broadcast, h.clients(p.Topic, counts)
	p.fanOut = counts.Total()
	h.dispatch(from, local)
}

func (h *Hub) clients(topic []byte, counts shard.Counts) int {
	n := int(counts[classSignal])
	if h.Cluster != nil {
		n += h.Cluster.Clients(topic)
	}
	return n
}

func (h *Hub) localOf(from *loop.Loop) *local {
	if from == nil {
		return new(local)
	}
	return &h.locals[from.Index()]
}

// anyFull reports whether the task queue of an audience's loop, other than from, is at its limit.
func (h *Hub) anyFull(from *loop.Loop, audiences []audience) bool {
	for _, a := range audiences {
		if i := loopOf(a); i != offLoop && h.server.Loops[i] != from && h.server.Loops[i].Full() {
			return true
		}
	}
	return false
}

// maxLoops is the most that --loops allows.
const maxLoops = 256

// dispatch serves the publisher's own loop and the sinks now, and gives every other
// loop one entry in its task queue.
func (h *Hub) dispatch(from *loop.Loop, local *local) {
	var shared *sharedPublication
	servesOwn := false
	var posted [maxLoops]bool
	for _, a := range local.audiences {
		i := loopOf(a)
		if from != nil && i == from.Index() {
			servesOwn = true
			continue
		}
		if shared == nil {
			shared = h.newShared(&local.publication, local.audiences)
		}
		switch {
		case i == offLoop:
			a.Each(func(c *Client) { c.extra.Receive(&shared.Publication) })
		case !posted[i]:
			posted[i] = true
			shared.post(from, h.server.Loops[i])
		}
	}
	if servesOwn {
		d := delivery{loop: from, publication: &local.publication, shared: shared}
		d.serve(local, local.audiences)
	}
}
