package hub

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/packet"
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

// Broadcast publishes a message of c's, on c's loop.
func (h *Hub) Broadcast(c *Client, topic []byte, members jsonscan.Members) error {
	l := c.conn.Loop()
	local := &h.locals[l.Index()]
	local.publication = FromMembers(local.extra[:0], topic, members, c.kind, c.id)
	local.extra = local.publication.Extra
	return h.publish(l, local, Everywhere)
}

// Publish publishes from any goroutine, and keeps nothing of p. What one
// goroutine publishes arrives in order. While a loop with subscribers is too
// far behind, the publication is refused whole.
func (h *Hub) Publish(p Publication, scope Scope) error {
	return h.publish(nil, &local{publication: p}, scope)
}

// PublishPatiently is Publish for a goroutine that can wait for room, until ctx ends.
func (h *Hub) PublishPatiently(ctx context.Context, p Publication, scope Scope) error {
	for {
		for h.Congested() && ctx.Err() == nil {
			time.Sleep(time.Millisecond)
		}
		if err := h.Publish(p, scope); !errors.Is(err, h.limits.QueueBytes) || ctx.Err() != nil {
			return err
		}
		time.Sleep(time.Millisecond)
	}
}

func (h *Hub) publish(from *loop.Loop, local *local, scope Scope) error {
	p := &local.publication
	audiences, counts := h.table.Audience(local.audiences[:0], p.Topic)
	local.audiences = h.table.PatternAudience(audiences, p.Topic)
	if h.anyFull(from, local.audiences) {
		return h.limits.QueueBytes.Refuse()
	}
	if scope == Everywhere && h.Cluster != nil {
		if err := h.Cluster.Publish(p); err != nil {
			return err
		}
	}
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
	return nil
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

func (h *Hub) anyFull(from *loop.Loop, audiences []audience) bool {
	for _, a := range audiences {
		if home := a.Home(); home != offLoop && h.server.Loops[home] != from && h.server.Loops[home].Full() {
			return true
		}
	}
	return false
}

// dispatch serves the publisher's own loop and the sinks now, and gives every
// other loop one entry in its task queue.
func (h *Hub) dispatch(from *loop.Loop, local *local) {
	var shared *sharedPublication
	servesOwn := false
	for i, a := range local.audiences {
		home := a.Home()
		if from != nil && home == from.Index() {
			servesOwn = true
			continue
		}
		if shared == nil {
			shared = h.newShared(&local.publication, local.audiences)
		}
		switch {
		case home == offLoop:
			a.Each(func(c *Client) { (*c.sink).Receive(&shared.Publication) })
		case !slices.ContainsFunc(local.audiences[:i], func(b audience) bool { return b.Home() == home }):
			h.server.Loops[home].PostFrom(from, shared, shared.Size()+shared.fanOut)
		}
	}
	if servesOwn {
		d := delivery{loop: from, publication: &local.publication, shared: shared}
		d.serve(local, local.audiences)
	}
}
