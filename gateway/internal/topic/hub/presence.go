package hub

import (
	"cmp"
	"slices"

	"github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/codec/packet"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Identity is a member of a presence topic.
type Identity struct {
	// ID is the client's, and unique in the cluster.
	ID uint64
	// User is the token's subject, or empty for an anonymous member.
	User string
	// Info is the token's info claim as JSON, or empty.
	Info string
}

// ClientInfo returns the identity as the Centrifuge protocol has it.
func (who Identity) ClientInfo() centrifuge.ClientInfo {
	return centrifuge.ClientInfo{Client: who.ID, User: who.User, ConnInfo: who.Info}
}

// Announcements of presence topics travel as publications of these types, with
// the member's ClientInfo in Info.
const (
	memberJoined = packet.Hello + 1 + iota
	memberLeft
)

// HasPresence reports whether the members of topic are known by name.
func (h *Hub) HasPresence(topic string) bool { return h.PresenceTopics.Match(topic) }

// Identify makes c a member of the presence topics that it goes on to subscribe
// to. A client with a connection then subscribes and unsubscribes only on its
// loop. Subscribers that are never identified, such as back ends, are not members.
func (h *Hub) Identify(c *Client, grant *auth.Grant) {
	h.IdentifyAs(c, grant.Subject(), grant.Info())
}

// IdentifyAs is Identify for a caller that no longer has the grant.
func (h *Hub) IdentifyAs(c *Client, user, info string) {
	if !h.PresenceTopics.Empty() {
		c.extras().identity = Identity{ID: c.id, User: user, Info: info}
	}
}

// Reidentify gives an identified client the info of a renewed grant for the same
// subject. Its memberships go on without a leave or a join. For a client with a
// connection it runs on that loop.
func (h *Hub) Reidentify(c *Client, grant *auth.Grant) {
	c.mu.Lock()
	defer c.mu.Unlock()
	who, ok := c.identity()
	if !ok || who.Info == grant.Info() {
		return
	}
	who.Info = grant.Info()
	h.identities.Lock()
	c.extra.identity = who
	h.identities.Unlock()
	if h.Cluster == nil {
		return
	}
	for sub := range c.subscriptions.All {
		if _, member := h.memberOf(c, sub.Name()); member {
			h.Cluster.Presence(sub.Name().Text, who, true)
			c.unsynced = true
		}
	}
}

// identity returns who c is, if it has been identified. The caller holds c.mu or Hub.identities.
func (c *Client) identity() (who Identity, ok bool) {
	if c.extra == nil {
		return who, false
	}
	return c.extra.identity, c.extra.identity.ID != 0
}

// memberOf returns who c is in name, if c counts as a member there.
func (h *Hub) memberOf(c *Client, name shard.Name) (who Identity, ok bool) {
	who, ok = c.identity()
	return who, ok && !name.Pattern && h.HasPresence(name.Text)
}

// members returns the members of a presence topic, by id.
func (h *Hub) members(audiences []audience, topic string) []Identity {
	members := []Identity{}
	for _, a := range audiences {
		a.Each(func(c *Client) {
			h.identities.RLock()
			defer h.identities.RUnlock()
			if who, ok := c.identity(); ok {
				members = append(members, who)
			}
		})
	}
	members = h.appendRemote(members, topic)
	slices.SortFunc(members, func(a, b Identity) int { return cmp.Compare(a.ID, b.ID) })
	// A polling subscriber is on two nodes while its mailbox moves.
	return slices.CompactFunc(members, func(a, b Identity) bool { return a.ID == b.ID })
}

func (h *Hub) appendRemote(dst []Identity, topic string) []Identity {
	if h.Cluster == nil {
		return dst
	}
	return h.Cluster.AppendPresent(dst, []byte(topic))
}

// Listen has c told of the members that join and leave a topic, from now until it
// unsubscribes, and returns who c is there. It does nothing unless c is a member.
func (h *Hub) Listen(c *Client, topic string) (who Identity, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	name := shard.Name{Text: topic}
	who, ok = h.memberOf(c, name)
	if !ok || c.subscriptions.Get(name) == nil {
		return who, false
	}
	h.listen(c, name)
	return who, true
}

// listen puts c in the table of listeners. That table keeps the cost of an
// announcement independent of the subscribers who do not want it.
func (h *Hub) listen(c *Client, name shard.Name) {
	if listening := &c.extras().listening; listening.Get(name) == nil {
		sub, _ := h.listeners.Join(name, c) // fails only for a pattern
		listening.Add(sub)
	}
}

func (h *Hub) stopListening(c *Client, name shard.Name) {
	if c.extra == nil {
		return
	}
	if sub := c.extra.listening.Get(name); sub != nil {
		c.extra.listening.Remove(sub)
		h.listeners.Leave(sub)
	}
}

// roomToAnnounce refuses a new member while a listener's loop is too far behind.
func (h *Hub) roomToAnnounce(c *Client, name shard.Name) error {
	if _, ok := h.memberOf(c, name); ok && h.anyFull(c.loop(), h.listeners.AudienceOf(name)) {
		return h.limits.QueueBytes.Refuse()
	}
	return nil
}

// announceMember tells other nodes, listeners and OnPresence that c joined or
// left name, if it counts as a member there.
func (h *Hub) announceMember(c *Client, name shard.Name, joined bool) {
	who, ok := h.memberOf(c, name)
	if !ok {
		return
	}
	if h.Cluster != nil {
		h.Cluster.Presence(name.Text, who, joined)
		c.unsynced = true
	}
	if c.conn == nil && slices.ContainsFunc(h.appendRemote(nil, name.Text), func(other Identity) bool { return other.ID == c.id }) {
		return // a mailbox is moving between nodes, and its subscriber stays a member
	}
	if h.OnPresence != nil {
		h.OnPresence(name.Text, who, joined)
	}
	h.announceIdentity(c.loop(), name.Text, who, joined)
}

// RelayIdentity tells a topic's listeners that a member on another node joined or left.
func (h *Hub) RelayIdentity(topic string, who Identity, joined bool) {
	if _, moving := h.table.Find([]byte(topic), who.ID); !moving && h.HasPresence(topic) {
		h.announceIdentity(nil, topic, who, joined)
	}
}

func (h *Hub) announceIdentity(from *loop.Loop, topic string, who Identity, joined bool) {
	what := memberLeft
	if joined {
		what = memberJoined
	}
	h.tellListeners(from, Publication{Topic: []byte(topic), Info: centrifuge.AppendClientInfo(nil, who.ClientInfo()), what: what})
}

func (h *Hub) tellListeners(from *loop.Loop, p Publication) {
	local := h.localOf(from)
	var counts shard.Counts
	local.audiences, counts = h.listeners.Audience(local.audiences[:0], p.Topic)
	local.publication = p
	local.publication.fanOut = counts.Total()
	h.dispatch(from, local)
}
