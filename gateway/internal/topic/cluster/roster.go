package cluster

import (
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// roster is who is in one topic that this node is in.
type roster struct {
	// since is Cluster.changes when this node entered the topic. Members that a node
	// announced before it saw that change belong to an earlier roster, and are ignored.
	since uint64
	// local repeats the hub's members as far as they have been announced, so that
	// a whole roster never contradicts an announcement. Cluster.mu guards it.
	local localMembers
	// remote is guarded by the stripe's lock.
	remote remoteMembers
}

type localMembers struct {
	peers      map[uint64]struct{}
	clients    uint64
	identities map[uint64]hub.Identity
}

// rosters is striped because event loops read it for each publication.
type rosters [64]rosterStripe

// rosterStripe's map changes only under both Cluster.mu and its own lock, so
// either is enough to read it.
type rosterStripe struct {
	mu     sync.RWMutex
	topics map[string]*roster
	_      [32]byte // fills the cache line
}

func (rs *rosters) stripe(topic []byte) *rosterStripe { return &rs[bucketOf(topic)%uint32(len(rs))] }

// find returns the topic's roster, or nil. Cluster.mu is held.
func (rs *rosters) find(topic []byte) *roster { return rs.stripe(topic).topics[string(topic)] }

// set makes or drops a roster. Cluster.mu is held.
func (rs *rosters) set(topic string, present bool, change uint64) {
	s := rs.stripe([]byte(topic))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.topics = with(s.topics, topic, &roster{since: change}, present)
}

// with returns m with an entry, or without it. An empty map is given up, since
// maps never shrink.
func with[K comparable, V any](m map[K]V, key K, value V, present bool) map[K]V {
	if !present {
		delete(m, key)
		if len(m) == 0 {
			return nil
		}
		return m
	}
	if m == nil {
		m = make(map[K]V)
	}
	m[key] = value
	return m
}

// Membership implements hub.Cluster.
func (c *Cluster) Membership(topic string, m hub.Member, joined bool) {
	c.announce([]byte(topic), func(local *localMembers) (byte, fields) {
		switch {
		case m.Peer:
			local.peers = with(local.peers, m.ID, struct{}{}, joined)
			return recordPeers, fields(nil).flag(joined).number(m.ID)
		case joined:
			local.clients++
		default:
			local.clients--
		}
		return recordClients, fields(nil).number(local.clients)
	})
}

// Presence implements hub.Cluster.
func (c *Cluster) Presence(topic string, who hub.Identity, joined bool) {
	c.announce([]byte(topic), func(local *localMembers) (byte, fields) {
		local.identities = with(local.identities, who.ID, who, joined)
		return recordIdentities, fields(nil).flag(joined).identity(who)
	})
}

func (f fields) identity(who hub.Identity) fields {
	return f.number(who.ID).text(who.User).text(who.Info)
}

// announce changes a topic's local members, and tells the nodes that are in the topic.
func (c *Cluster) announce(topic []byte, change func(*localMembers) (kind byte, news fields)) {
	c.lock()
	defer c.unlock()
	r := c.rosters.find(topic)
	if r == nil {
		return // the name is a pattern
	}
	kind, news := change(&r.local)
	hash := c.hashOf(topic)
	for _, n := range c.alive {
		if n.wants.hasTopic(hash) {
			c.writeMembers(n, kind, topic, news)
		}
	}
}

func (c *Cluster) writeMembers(n *node, kind byte, topic []byte, news fields) {
	c.writeWith(n, c.record(kind).bytes(topic).number(n.wants.change), news)
}

// writeRoster sends a topic's local members to a node that has entered it. c.mu is held.
func (c *Cluster) writeRoster(n *node, topic []byte) {
	r := c.rosters.find(topic)
	if r == nil {
		return
	}
	if r.local.clients > 0 {
		c.writeMembers(n, recordClients, topic, fields(nil).number(r.local.clients))
	}
	if len(r.local.peers) > 0 {
		news := fields(nil).flag(true)
		for id := range r.local.peers {
			news = news.number(id)
		}
		c.writeMembers(n, recordPeers, topic, news)
	}
	if len(r.local.identities) > 0 {
		news := fields(nil).flag(true)
		for _, who := range r.local.identities {
			news = news.identity(who)
		}
		c.writeMembers(n, recordIdentities, topic, news)
	}
}
