package hub

import (
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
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

// membership is who a client is in presence topics. It never changes.
type membership struct {
	Identity
	// rules is those by which the client's joins were announced. So each join has its leave, whenever rules change.
	rules *rules.Set
}

// in reports whether a subscription to name makes the client a member. m may be nil.
func (m *membership) in(name shard.Name) bool {
	return m != nil && m.rules != nil && !name.Pattern && m.rules.For(name.Text).Presence
}

// IdentifyAs only says which member c is. If that changes, its memberships go on without a leave or a join.
func (h *Hub) IdentifyAs(c *Client, user, info string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stage = max(c.stage, identified)
	before := c.extras().membership.Load()
	if before == nil && c.conn != nil && !h.Rules().AnyPresence() {
		return // should new rules bring presence, its grant says who it is
	}
	after := &membership{Identity: Identity{ID: c.id, User: user, Info: info}}
	if before != nil {
		after.rules = before.rules
	}
	c.ownExtras().membership.Store(after)
	if h.Cluster != nil && before != nil && *before != *after {
		for sub := range c.subscriptions.All {
			if live(sub) && after.in(sub.Name()) {
				h.Cluster.Presence(sub.Name().Text, after.Identity, true)
				c.unsynced = true
			}
		}
	}
	h.reviewMemberships(c)
}

// memberOf returns who c is in name, or nil if c does not count as a member there.
func (c *Client) memberOf(name shard.Name) *Identity {
	if m := c.extras().membership.Load(); m.in(name) {
		return &m.Identity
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
	if sub.Flags&(PeerLeaves|Members) == 0 || name.Pattern || c.conn == nil {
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
		h.greetIn(c, sub)
	}
}

func (h *Hub) greetIn(c *Client, sub *subscription) {
	name := sub.Name()
	if who := c.memberOf(name); who != nil && sub.Flags&Members != 0 && c.extras().listening.Get(name) != nil {
		h.Send(c, &Publication{Topic: bytesOf(name.Text), Sender: *who, event: memberJoined})
	}
}

// announceMember says that c joined or left name, if it counts as a member there.
func (h *Hub) announceMember(c *Client, name shard.Name, joined bool) {
	if who := c.memberOf(name); who != nil {
		h.announceIdentity(c, name.Text, *who, joined)
	}
}

// announceIdentity tells other nodes, listeners and OnPresence of a join or a leave.
func (h *Hub) announceIdentity(c *Client, topic string, who Identity, joined bool) {
	if h.Cluster != nil {
		h.Cluster.Presence(topic, who, joined)
		c.unsynced = true
	}
	if c.conn == nil && slices.ContainsFunc(h.appendRemote(nil, topic), func(other Identity) bool { return other.ID == c.id }) {
		return // a mailbox is moving between nodes, and its subscriber stays a member
	}
	if h.OnPresence != nil {
		h.OnPresence(topic, who, joined)
	}
	h.tellListeners(c.runsOn(), topic, who, memberEvent(joined))
}

// RelayIdentity tells a topic's listeners that a member on another node joined or left.
func (h *Hub) RelayIdentity(topic string, who Identity, joined bool) {
	if _, moving := h.table.Find(bytesOf(topic), who.ID); !moving {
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
	local.announcement.Delay = h.Rules().For(topic).BatchDelay
	h.dispatch(from, &local.announcement, local.audiences)
}
