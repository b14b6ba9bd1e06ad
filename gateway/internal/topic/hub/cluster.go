package hub

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/packet"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Member is a packet or signalling subscriber as other nodes know it.
type Member struct {
	ID   uint64
	Peer bool // a packet subscriber
}

// Cluster is the other nodes. No method blocks or keeps its byte slices, and
// each takes effect in the order of the calls.
type Cluster interface {
	// Interest says that a name got its first subscriber here, or lost its last.
	Interest(name shard.Name, present bool)
	// RoomToJoin refuses while too much is waiting to be sent.
	RoomToJoin() error
	// Membership says that one of this node's clients joined or left a topic.
	Membership(topic string, m Member, joined bool)
	// Presence is Membership for a member of a presence topic. A repeated join
	// only replaces the member's identity.
	Presence(topic string, who Identity, joined bool)
	// Publish sends p to the nodes that want it, and sets its Origin and Serial.
	Publish(p *Publication) error
	// Direct is Hub.Direct for a peer that is not on this node.
	Direct(p *Publication, dst uint64, later func() (done func(error))) error
	// Sync calls done, on another goroutine, once every reachable node has acted
	// on the earlier calls and this node has heard all that they did before.
	Sync(done func())

	// AppendPeers appends the ids of a topic's packet subscribers on other nodes.
	AppendPeers(dst []uint64, topic []byte) []uint64
	// AppendPresent appends the members of a presence topic on other nodes.
	AppendPresent(dst []Identity, topic []byte) []Identity
	// Clients counts a topic's signalling subscribers on other nodes.
	Clients(topic []byte) int
}

// Engines is the brokers that are attached to the gateway.
type Engines interface {
	// Attached reports whether there is any.
	Attached() bool
	// Sync calls done, on another goroutine, once they have the earlier subscriptions.
	Sync(done func())
}

func (h *Hub) tellCluster(c *Client, topic string, joined bool) {
	if c.Class() == classOther {
		return
	}
	if h.Cluster != nil {
		h.Cluster.Membership(topic, Member{ID: c.id, Peer: c.kind == Packets}, joined)
	}
	c.unsynced = c.unsynced || h.NeedsSync()
}

// Unsynced reports whether other nodes have been told something about c since
// the last call.
func (h *Hub) Unsynced(c *Client) (unsynced bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	unsynced, c.unsynced = c.unsynced, false
	return unsynced
}

// Watch brings this node into topics, so that after the next Cluster.Sync it
// knows their members and gets their publications. A subscription made before
// release keeps it there.
func (h *Hub) Watch(names ...shard.Name) (release func(), err error) {
	c := new(Client)
	h.InitSink(c, Events, 0, deaf{})
	return func() { h.Close(c) }, h.Subscribe(c, names...)
}

type deaf struct{}

func (deaf) Receive(*Publication) {}
func (deaf) Gap()                 {}

// NeedsSync reports whether a subscription takes time to reach all publishers.
func (h *Hub) NeedsSync() bool { return h.Cluster != nil || h.enginesAttached() }

func (h *Hub) enginesAttached() bool { return h.Engines != nil && h.Engines.Attached() }

// AfterSync calls done, on another goroutine, once the other nodes and the
// engines have this node's earlier subscriptions.
func (h *Hub) AfterSync(done func()) {
	switch engines := h.enginesAttached(); {
	case h.Cluster != nil && engines:
		h.Cluster.Sync(func() { h.Engines.Sync(done) })
	case h.Cluster != nil:
		h.Cluster.Sync(done)
	case engines:
		h.Engines.Sync(done)
	default:
		go done()
	}
}

// Sync blocks until AfterSync would call back.
func (h *Hub) Sync() {
	if h.NeedsSync() {
		done := make(chan struct{})
		h.AfterSync(func() { close(done) })
		<-done
	}
}

// Relay publishes on this node what came from another node. That node has already
// accepted the publication, so Relay waits for a full task queue and never refuses.
func (h *Hub) Relay(p Publication) {
	_ = h.PublishPatiently(context.Background(), p, ThisNode) // fails only when its context ends
}

// Congested reports whether any loop's task queue is full.
func (h *Hub) Congested() bool { return slices.ContainsFunc(h.server.Loops, (*loop.Loop).Full) }

// RelayDirect delivers another node's direct message, and blocks as Relay does.
func (h *Hub) RelayDirect(p Publication, dst uint64) (found bool) {
	for h.Congested() {
		time.Sleep(time.Millisecond)
	}
	p.what = packet.Message
	return !errors.Is(h.direct(nil, &p, dst), ErrNoSuchPeer)
}

// RelayPresence tells a topic's packet clients that a peer on another node
// came or went.
func (h *Hub) RelayPresence(topic string, id uint64, joined bool) {
	what := packet.Unsubscribe
	if joined {
		what = packet.Hello
	}
	h.announce(nil, what, []byte(topic), id, nil)
}

// Interrupt tells the subscribers of each name for which missed is true that they
// may have missed publications. It skips history topics, which are delivered from the store.
func (h *Hub) Interrupt(missed func(shard.Name) bool) {
	h.InterruptAll(func(name shard.Name) bool { return missed(name) && !h.Keeps(name) })
}

// InterruptName is Interrupt for one name.
func (h *Hub) InterruptName(name shard.Name) {
	if !h.Keeps(name) {
		for _, a := range h.table.AudienceOf(name) {
			a.Each((*Client).interrupt)
		}
	}
}
