package hub

import (
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// PresenceEvent says that a member or a peer has come or gone. Of a peer only the id is known.
type PresenceEvent struct {
	Topic  []byte
	Who    Identity
	Joined bool
}

// event is what a Publication is. A PresenceEvent travels to the loops as one, with its subject as the sender.
type event uint8

const (
	published event = iota
	peerJoined
	peerLeft
	memberJoined
	memberLeft
)

func (e event) joined() bool { return e == peerJoined || e == memberJoined }

// option returns the option without which a subscription does not get e.
func (e event) option() Flags {
	return [...]Flags{peerLeft: PeerLeaves, memberJoined: Members, memberLeft: Members}[e]
}

// HasPresence reports whether the members of topic are known by name.
func (h *Hub) HasPresence(topic string) bool { return h.Rules().For(topic).Presence }

// Identify is SetGrant that also makes c a member of the presence topics that it subscribes to.
// Subscribers that are never identified, such as back ends, are not members.
func (h *Hub) Identify(c *Client, grant *auth.Grant) {
	c.SetGrant(grant)
	h.IdentifyAs(c, grant.Subject(), grant.Info())
}

// IdentifyAs only says which member c is. If that changes, its memberships go on without a leave or a join.
func (h *Hub) IdentifyAs(c *Client, user, info string) {
	if !h.Rules().AnyPresence() {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	who := &Identity{ID: c.id, User: user, Info: info}
	before := c.ownExtras().identity.Swap(who)
	if h.Cluster == nil || before == nil || *before == *who {
		return
	}
	for sub := range c.subscriptions.All {
		if !sub.Reserved() && h.memberOf(c, sub.Name()) != nil {
			h.Cluster.Presence(sub.Name().Text, *who, true)
			c.unsynced = true
		}
	}
}

// memberOf returns who c is in name, or nil if c does not count as a member there.
func (h *Hub) memberOf(c *Client, name shard.Name) *Identity {
	if who := c.extras().identity.Load(); who != nil && !name.Pattern && h.HasPresence(name.Text) {
		return who
	}
	return nil
}

func (h *Hub) appendRemote(dst []Identity, topic string) []Identity {
	if h.Cluster == nil {
		return dst
	}
	return h.Cluster.AppendPresent(dst, bytesOf(topic))
}

// listen puts a subscription that asks for presence in the table of listeners. That table keeps the cost of an
// announcement independent of the subscribers who do not want it. c.mu is held.
func (h *Hub) listen(c *Client, sub *subscription) {
	name := sub.Name()
	asks := sub.Flags&PeerLeaves != 0 || sub.Flags&Members != 0 && h.HasPresence(name.Text)
	if !asks || name.Pattern || c.conn == nil {
		return
	}
	seat, _ := h.listeners.Reserve(name, c, sub.Flags) // fails only for a pattern
	h.listeners.Take(seat)
	c.ownExtras().listening.Add(seat)
}

func (h *Hub) stopListening(c *Client, name shard.Name) {
	if seat := c.extras().listening.Get(name); seat != nil {
		c.ownExtras().listening.Remove(seat)
		h.listeners.Leave(seat)
	}
}

// greet sends c its own join, in those of subs that ask for members. It comes after the answer, and after what c has missed.
func (h *Hub) greet(c *Client, subs []*subscription) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, sub := range subs {
		name := sub.Name()
		if who := h.memberOf(c, name); who != nil && sub.Flags&Members != 0 && c.extras().listening.Get(name) != nil {
			h.Send(c, &Publication{Topic: bytesOf(name.Text), Sender: *who, event: memberJoined})
		}
	}
}

// announceMember tells other nodes, listeners and OnPresence that c joined or
// left name, if it counts as a member there.
func (h *Hub) announceMember(c *Client, name shard.Name, joined bool) {
	who := h.memberOf(c, name)
	if who == nil {
		return
	}
	if h.Cluster != nil {
		h.Cluster.Presence(name.Text, *who, joined)
		c.unsynced = true
	}
	if c.conn == nil && slices.ContainsFunc(h.appendRemote(nil, name.Text), func(other Identity) bool { return other.ID == c.id }) {
		return // a mailbox is moving between nodes, and its subscriber stays a member
	}
	if h.OnPresence != nil {
		h.OnPresence(name.Text, *who, joined)
	}
	h.tellListeners(c.runsOn(), name.Text, *who, memberEvent(joined))
}

// RelayIdentity tells a topic's listeners that a member on another node joined or left.
func (h *Hub) RelayIdentity(topic string, who Identity, joined bool) {
	if _, moving := h.table.Find(bytesOf(topic), who.ID); !moving && h.HasPresence(topic) {
		h.tellListeners(nil, topic, who, memberEvent(joined))
	}
}

func memberEvent(joined bool) event {
	if joined {
		return memberJoined
	}
	return memberLeft
}

func (h *Hub) tellListeners(from *loop.Loop, topic string, who Identity, e event) {
	local := h.localOf(from)
	var counts shard.Counts
	local.audiences, counts = h.listeners.Audience(local.audiences[:0], bytesOf(topic))
	local.announcement = Publication{Topic: bytesOf(topic), Sender: who, event: e, fanOut: counts.Total()}
	h.dispatch(from, &local.announcement, local.audiences)
}
