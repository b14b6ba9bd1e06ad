package cluster

import (
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// remoteMembers is a topic's members on other nodes. The receiving goroutine
// changes it. Local clients are told only after a change is made, so a client that
// joins meanwhile finds the change in its list of members, or gets it as a message.
type remoteMembers struct {
	peers      map[uint64]source
	clients    []clientCount
	identities map[uint64]remoteIdentity
}

// source is the link by which a member was last announced.
type source struct{ node, epoch uint64 }

type clientCount struct {
	source
	count int
}

// remoteIdentity has two sources while a polling subscriber moves between nodes.
type remoteIdentity struct {
	hub.Identity
	sources []source
}

// read calls fn with a topic's remote members, if this node is in the topic.
func (rs *rosters) read(topic []byte, fn func(*remoteMembers)) {
	s := rs.stripe(topic)
	s.mu.RLock()
	defer s.mu.RUnlock()
	if r := s.topics[string(topic)]; r != nil {
		fn(&r.remote)
	}
}

// AppendPeers implements hub.Cluster.
func (c *Cluster) AppendPeers(dst []uint64, topic []byte) []uint64 {
	c.rosters.read(topic, func(m *remoteMembers) {
		for id := range m.peers {
			dst = append(dst, id)
		}
	})
	return dst
}

// Clients implements hub.Cluster.
func (c *Cluster) Clients(topic []byte) (n int) {
	c.rosters.read(topic, func(m *remoteMembers) {
		for _, clients := range m.clients {
			n += clients.count
		}
	})
	return n
}

// AppendPresent implements hub.Cluster.
func (c *Cluster) AppendPresent(dst []hub.Identity, topic []byte) []hub.Identity {
	c.rosters.read(topic, func(m *remoteMembers) {
		for _, who := range m.identities {
			dst = append(dst, who.Identity)
		}
	})
	return dst
}

func (rs *rosters) nodeOfPeer(topic []byte, id uint64) (node uint64, ok bool) {
	var from source
	rs.read(topic, func(m *remoteMembers) { from, ok = m.peers[id] })
	return from.node, ok
}

// memberNews is the changes in one topic that local clients are yet to hear of.
type memberNews struct {
	topic      string
	joined     bool
	peers      []uint64
	identities []hub.Identity
}

func (news *memberNews) relay(h *hub.Hub) {
	for _, id := range news.peers {
		h.RelayPresence(news.topic, id, news.joined)
	}
	for _, who := range news.identities {
		h.RelayIdentity(news.topic, who, news.joined)
	}
}

func (m *remoteMembers) setPeer(id uint64, from source, news *memberNews) {
	if _, was := m.peers[id]; was != news.joined {
		news.peers = append(news.peers, id)
	}
	m.peers = with(m.peers, id, from, news.joined)
}

func (m *remoteMembers) setClients(from source, count int) {
	m.clients = slices.DeleteFunc(m.clients, func(c clientCount) bool { return c.node == from.node })
	if count > 0 {
		m.clients = append(m.clients, clientCount{from, count})
	}
}

func (m *remoteMembers) setIdentity(who hub.Identity, from source, news *memberNews) {
	known, was := m.identities[who.ID]
	sources := slices.DeleteFunc(known.sources, func(s source) bool { return s.node == from.node })
	if news.joined {
		sources = append(sources, from)
	}
	if was != (len(sources) > 0) {
		news.identities = append(news.identities, who)
	}
	m.identities = with(m.identities, who.ID, remoteIdentity{who, sources}, len(sources) > 0)
}

func (c *Cluster) receiveMembers(n *node, kind uint64, r *varint.Reader) {
	topic, change, from := r.Bytes(), r.Number(), source{n.id, n.link.Epoch()}
	news := memberNews{topic: string(topic)}
	s := c.rosters.stripe(topic)
	s.mu.Lock()
	switch roster := s.topics[news.topic]; {
	case roster == nil || change < roster.since:
	case kind == recordClients:
		roster.remote.setClients(from, int(r.Number()))
	case kind == recordPeers:
		for news.joined = r.Flag(); len(r.Rest) > 0; {
			roster.remote.setPeer(r.Number(), from, &news)
		}
	default:
		for news.joined = r.Flag(); len(r.Rest) > 0; {
			roster.remote.setIdentity(hub.Identity{ID: r.Number(), User: r.Text(), Info: r.Text()}, from, &news)
		}
	}
	s.mu.Unlock()
	news.relay(c.hub)
}

// dropMembers removes the members that a node announced before an epoch.
func (c *Cluster) dropMembers(node, epoch uint64) {
	stale := func(from source) bool { return from.node == node && from.epoch < epoch }
	for i := range c.rosters {
		var all []memberNews
		s := &c.rosters[i]
		s.mu.Lock()
		for topic, r := range s.topics {
			news := memberNews{topic: topic}
			r.remote.drop(node, stale, &news)
			if news.peers != nil || news.identities != nil {
				all = append(all, news)
			}
		}
		s.mu.Unlock()
		for _, news := range all {
			news.relay(c.hub)
		}
	}
}

func (m *remoteMembers) drop(node uint64, stale func(source) bool, news *memberNews) {
	for id, from := range m.peers {
		if stale(from) {
			m.setPeer(id, from, news)
		}
	}
	m.clients = slices.DeleteFunc(m.clients, func(c clientCount) bool { return stale(c.source) })
	for _, who := range m.identities {
		if slices.ContainsFunc(who.sources, stale) {
			m.setIdentity(who.Identity, source{node: node}, news)
		}
	}
}
