package cluster

import (
	"cmp"
	"encoding/json"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

const (
	heartbeatInterval = time.Second
	// deadAfter is the silence after which a node's peers are taken to be gone.
	deadAfter = 5 * time.Second
	// forgetAfter is how long a silent node's place in its heartbeats is kept, to
	// tell what was missed should it return.
	forgetAfter = time.Hour
)

type heartbeat struct {
	Beat       uint32   `json:"beat"`
	Reconnects uint64   `json:"reconnects"`
	Blocks     []uint64 `json:"blocks"` // of peer ids
	Knows      []uint64 `json:"knows"`  // the nodes that it takes for alive
	Name       string   `json:"name"`
	Clients    int      `json:"clients"`
	Draining   bool     `json:"draining"`
}

// node is another node. See Cluster.mu.
type node struct {
	last     heartbeat
	seen     time.Time
	alive    bool
	patterns map[string]remotePattern

	// For the receiving goroutine alone.
	generation uint32 // rises with each recovery, whose news carry it
	lastSerial uint64
	link       link
}

// Node describes a node that is alive.
type Node struct {
	ID          uint64
	Name        string
	Connections int
	Draining    bool
	Self        bool
}

// Nodes returns the nodes that are alive, this one included, by id.
func (c *Cluster) Nodes() []Node {
	if !c.running.Load() {
		return nil
	}
	nodes := []Node{{c.id, c.name, c.server.Clients(), c.draining.Load(), true}}
	c.mu.RLock()
	defer c.mu.RUnlock()
	for id, n := range c.nodes {
		if n.alive {
			nodes = append(nodes, Node{id, n.last.Name, n.last.Clients, n.last.Draining, false})
		}
	}
	slices.SortFunc(nodes, func(a, b Node) int { return cmp.Compare(a.ID, b.ID) })
	return nodes
}

// Gone reports whether a node is known not to be alive. Just after a break of
// its own, this node cannot tell.
func (c *Cluster) Gone(id uint64) bool {
	return c.Connected() && time.Now().UnixNano() > c.unsureUntil.Load() &&
		!slices.ContainsFunc(c.Nodes(), func(n Node) bool { return n.ID == id })
}

func (c *Cluster) others() (ids []uint64) {
	for _, n := range c.Nodes() {
		if !n.Self {
			ids = append(ids, n.ID)
		}
	}
	return ids
}

// ownerOf returns the node that gave out a peer id, or 0.
func (c *Cluster) ownerOf(peer uint64) uint64 {
	c.mu.RLock()
	defer c.mu.RUnlock()
	for id, n := range c.nodes {
		if n.alive && slices.Contains(n.last.Blocks, hub.BlockOf(peer)) {
			return id
		}
	}
	return 0
}

// introduced reports whether this node has heard from all that the others know.
func (c *Cluster) introduced() bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	anyone := false
	for _, n := range c.nodes {
		anyone = anyone || n.alive
		for _, id := range n.last.Knows {
			if id != c.id && (c.nodes[id] == nil || !c.nodes[id].alive) {
				return false
			}
		}
	}
	return anyone || c.alone.Load()
}

// sendHeartbeat runs on the sending goroutine. It counts on while NATS is away.
func (c *Cluster) sendHeartbeat() {
	c.beat, c.beatAt = c.beat+1, time.Now()
	body, _ := json.Marshal(heartbeat{ // plain data
		Beat: c.beat, Reconnects: c.conn.Stats().Reconnects, Blocks: c.hub.IDs.Blocks(), Knows: c.others(),
		Name: c.name, Clients: c.server.Clients(), Draining: c.draining.Load(),
	})
	_ = c.conn.PublishRequest(c.subjects.all(), c.subjects.replies(c.id)+strconv.Itoa(greeting), append(c.begin(kindHeartbeat, len(body)), body...))
}

// The rest runs on the receiving goroutine.

func (c *Cluster) nodeOf(id uint64) *node {
	n := c.nodes[id]
	if n == nil {
		n = &node{seen: time.Now(), patterns: make(map[string]remotePattern)}
		n.link.ours = c.conn.Stats().Reconnects
		c.mu.Lock()
		c.nodes[id] = n
		c.mu.Unlock()
	}
	return n
}

func (c *Cluster) receiveHeartbeat(from uint64, body []byte) {
	var beat heartbeat
	if json.Unmarshal(body, &beat) != nil {
		return
	}
	n := c.nodeOf(from)
	if !n.alive {
		c.log.Info("a node has joined", "node", from, "name", beat.Name)
		c.enqueue(0, c.sendHeartbeat)
	}
	c.mu.Lock()
	n.last, n.seen, n.alive = beat, time.Now(), true
	c.mu.Unlock()
	c.checkLink(from, n)
}

func (c *Cluster) receiveGoodbye(from uint64) {
	n := c.nodeOf(from)
	if c.markDead(from, n); !n.link.settled {
		c.interruptAll() // it can no longer say what this node missed
	}
	c.forget(from)
}

func (c *Cluster) checkNodes() {
	if len(c.inbox) > inboxSize/4 {
		return // this node is the slow one, and heartbeats may be waiting
	}
	for id, n := range c.nodes {
		switch silence := time.Since(n.seen); {
		case silence > forgetAfter && n.link.settled:
			c.forget(id)
		case silence > deadAfter && !n.link.dead:
			c.markDead(id, n)
		case n.link.dead:
			c.checkLost(&n.link, silence)
		}
	}
}

func (c *Cluster) markDead(id uint64, n *node) {
	if n.alive {
		c.log.Info("a node has gone", "node", id, "name", n.last.Name)
	}
	c.mu.Lock()
	n.alive = false
	c.mu.Unlock()
	n.link.dead, n.link.stale, n.link.settled = true, true, !n.link.broken && c.listening(&n.link)
	c.dropMembers(id, math.MaxUint32)
	c.OnChange()
}

func (c *Cluster) forget(id uint64) {
	c.mu.Lock()
	delete(c.nodes, id)
	c.mu.Unlock()
}
