package cluster

import (
	"encoding/binary"
	"maps"
	"slices"
	"sync"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// membersPerMessage keeps a roster's messages far below any max_payload.
const membersPerMessage = 4096

// roster is who is in one topic that this node is in.
type roster struct {
	sub *nats.Subscription
	// local repeats the hub's members as far as the outbox has announced them,
	// so that an answer to kindWho never contradicts an announcement.
	local   map[hub.Member]struct{}
	remote  map[uint64]remoteMember
	clients int // signalling subscribers in remote
}

type remoteMember struct {
	node       uint64
	generation uint32
	peer       bool
}

// rosters is striped because event loops read it for each publication.
type rosters [64]rosterStripe

type rosterStripe struct {
	mu     sync.RWMutex
	topics map[string]*roster
}

func (rs *rosters) stripe(topic []byte) *rosterStripe { return &rs[bucketOf(topic)%uint32(len(rs))] }

// read calls fn with the topic's roster, if this node is in the topic.
func (rs *rosters) read(topic []byte, fn func(*roster)) {
	s := rs.stripe(topic)
	s.mu.RLock()
	defer s.mu.RUnlock()
	if r := s.topics[string(topic)]; r != nil {
		fn(r)
	}
}

// AppendPeers implements hub.Cluster.
func (c *Cluster) AppendPeers(dst []uint64, topic []byte) []uint64 {
	c.rosters.read(topic, func(r *roster) {
		for id, m := range r.remote {
			if m.peer {
				dst = append(dst, id)
			}
		}
	})
	return dst
}

// Clients implements hub.Cluster.
func (c *Cluster) Clients(topic []byte) (n int) {
	c.rosters.read(topic, func(r *roster) { n = r.clients })
	return n
}

func (rs *rosters) nodeOfPeer(topic []byte, id uint64) (node uint64, ok bool) {
	rs.read(topic, func(r *roster) { node, ok = r.remote[id].node, r.remote[id].peer })
	return node, ok
}

// The sending goroutine enters and leaves topics, and keeps roster.local.

func (c *Cluster) enterTopic(topic string) {
	name := []byte(topic)
	subject, s := c.subjects.topic(name), c.rosters.stripe(name)
	sub, err := c.conn.ChanSubscribe(subject, c.inbox)
	if err != nil {
		return // the connection is closed for good
	}
	s.mu.Lock()
	if s.topics == nil {
		s.topics = make(map[string]*roster)
	}
	s.topics[topic] = &roster{sub: sub, local: make(map[hub.Member]struct{})}
	s.mu.Unlock()
	c.publish(subject, appendBytes(c.begin(kindWho, len(topic)), topic))
}

func (c *Cluster) leaveTopic(topic string) {
	s := c.rosters.stripe([]byte(topic))
	s.mu.Lock()
	r := s.topics[topic]
	if delete(s.topics, topic); len(s.topics) == 0 {
		s.topics = nil
	}
	s.mu.Unlock()
	if r != nil {
		_ = r.sub.Unsubscribe() // forgotten by the client even while NATS is away
	}
}

// Membership implements hub.Cluster.
func (c *Cluster) Membership(topic string, m hub.Member, joined bool) {
	c.enqueue(len(topic), func() {
		c.rosters.read([]byte(topic), func(r *roster) {
			if r.local[m] = struct{}{}; !joined {
				delete(r.local, m)
			}
		})
		k := kindLeave
		if joined {
			k = kindJoin
		}
		c.sendMembers(k, topic, []hub.Member{m})
	})
}

func (c *Cluster) sendRoster(topic string) {
	var local []hub.Member
	c.rosters.read([]byte(topic), func(r *roster) { local = slices.Collect(maps.Keys(r.local)) })
	for members := range slices.Chunk(local, membersPerMessage) {
		c.sendMembers(kindJoin, topic, members)
	}
}

func (c *Cluster) sendAllRosters() {
	for i := range c.rosters {
		s := &c.rosters[i]
		s.mu.RLock()
		topics := slices.Collect(maps.Keys(s.topics))
		s.mu.RUnlock()
		for _, topic := range topics {
			c.sendRoster(topic)
		}
	}
}

func (c *Cluster) sendMembers(k kind, topic string, members []hub.Member) {
	message := appendBytes(c.begin(k, len(topic)+8*len(members)), topic)
	for _, m := range members {
		message = appendFlag(binary.AppendUvarint(message, m.ID), m.Peer)
	}
	c.publish(c.subjects.topic([]byte(topic)), message)
}

// The receiving goroutine keeps roster.remote. Local peers are told after the
// change, so one who joins meanwhile has the news in its list or as a packet.

func (c *Cluster) receiveMembers(from uint64, sub *nats.Subscription, in *reader, joined bool) {
	topic := in.bytes()
	generation := c.nodeOf(from).generation
	var news []uint64
	s := c.rosters.stripe(topic)
	s.mu.Lock()
	// What came on an earlier subscription may have been overtaken while there was none.
	for r := s.topics[string(topic)]; r != nil && r.sub == sub && len(in.rest) > 0; {
		id, m := in.number(), remoteMember{from, generation, in.flag()}
		if changed := r.setRemote(id, m, joined); changed && m.peer {
			news = append(news, id)
		}
	}
	s.mu.Unlock()
	for _, id := range news {
		c.hub.RelayPresence(string(topic), id, joined)
	}
}

func (r *roster) setRemote(id uint64, m remoteMember, present bool) (changed bool) {
	_, was := r.remote[id]
	step := -1
	if present {
		if r.remote == nil {
			r.remote = make(map[uint64]remoteMember)
		}
		r.remote[id], step = m, 1
	} else if delete(r.remote, id); len(r.remote) == 0 {
		r.remote = nil
	}
	if was != present && !m.peer {
		r.clients += step
	}
	return was != present
}

// dropMembers removes a node's members from before a generation.
func (c *Cluster) dropMembers(node uint64, generation uint32) {
	for i := range c.rosters {
		s := &c.rosters[i]
		gone := map[string][]uint64{}
		s.mu.Lock()
		for topic, r := range s.topics {
			for id, m := range r.remote {
				if m.node == node && m.generation < generation && r.setRemote(id, m, false) && m.peer {
					gone[topic] = append(gone[topic], id)
				}
			}
		}
		s.mu.Unlock()
		for topic, ids := range gone {
			for _, id := range ids {
				c.hub.RelayPresence(topic, id, false)
			}
		}
	}
}
