package hub

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Member is a Listed or Counted subscriber as other nodes know it.
type Member struct {
	ID   uint64
	Peer bool // it is Listed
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
	// Direct sends p to a peer that is not on this node. If only another node knows whether there is one, p goes when
	// ask is called, and done gets the answer on another goroutine.
	Direct(p *Publication, dst uint64) (ask func(done func(Receipt, error)), err error)
	// Sync calls done, on another goroutine, once every reachable node has acted
	// on the earlier calls and this node has heard all that they did before.
	Sync(done func())

	// AppendPeers appends the ids of a topic's peers on other nodes.
	AppendPeers(dst []uint64, topic []byte) []uint64
	// AppendPresent appends the members of a presence topic on other nodes.
	AppendPresent(dst []Identity, topic []byte) []Identity
	// Clients counts a topic's Counted subscribers on other nodes.
	Clients(topic []byte) int
}

// Engines is the brokers that are attached to the gateway.
type Engines interface {
	// Attached reports whether there is any.
	Attached() bool
	// Sync calls done, on another goroutine, once they have the earlier subscriptions.
	Sync(done func())
}

// tellCluster says that c has come or gone, if its role makes that known. c.mu is held.
func (h *Hub) tellCluster(c *Client, topic string, joined bool) {
	if c.kind.role == Unlisted {
		return
	}
	if h.Cluster != nil {
		h.Cluster.Membership(topic, Member{ID: c.id, Peer: c.kind.role == Listed}, joined)
	}
	c.unsynced = c.unsynced || h.publishers() != needs{}
}

// InterruptRelayed is Interrupt for what nodes send to each other. It skips history topics, which are delivered from the store.
func (h *Hub) InterruptRelayed(names ...shard.Name) {
	for _, name := range names {
		if !h.Keeps(name) {
			h.Interrupt(name)
		}
	}
}

// Interrupt tells a name's subscribers that they may have missed publications. Its sinks get a Gap, and its
// connections are closed so that their clients start over. A latest topic's subscribers expect to miss some.
func (h *Hub) Interrupt(name shard.Name) {
	if h.isLatest(name) {
		return
	}
	for _, a := range append(h.table.AudienceOf(name), h.clientPatterns.behind(name)...) {
		if holdsMailboxes(a) {
			h.fillQueueAt(a.Home()).fillAll() // the gap comes after those publications
		}
		a.Each(func(sub *subscription) { sub.Member.interrupt() })
	}
}

func (c *Client) interrupt() {
	if conn := c.conn; conn != nil {
		conn.Post(func() { conn.Close(loop.Resync) })
	} else {
		c.extras().sink.Gap()
	}
}
