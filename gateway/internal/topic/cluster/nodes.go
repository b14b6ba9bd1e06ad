package cluster

import (
	"cmp"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster/link"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// Silence is counted in ticks and not by the clock. A process that was paused has
// missed its ticks too, and so does not take the other nodes for dead.
const (
	tickInterval = 250 * time.Millisecond
	ticksPerBeat = 2
	lateTicks    = 6
	deadTicks    = 20
	// stuckTicks ends a link that makes no progress although heartbeats arrive.
	stuckTicks = 2 * deadTicks

	longAgo = math.MinInt / 2
)

// node is another node, alive or not. Cluster.mu guards it. Only the receiving
// goroutine sets link and Cluster.alive, so that goroutine may read them without the lock.
type node struct {
	id, instance uint64
	subject      string
	source       *hub.Source // for the receiving goroutine alone

	last     heartbeat
	clockGap time.Duration // its uptime less this node's, or a little lower
	silent   int           // ticks since its last heartbeat
	departure

	// The serials of its publications: the latest that a record has shown, and the
	// one up to which this node is complete.
	received, complete atomic.Uint64
	// behind says that a subscription was confirmed which the node may not know of.
	behind atomic.Bool

	link *link.Link // nil unless it is alive
	session
}

// session is what belongs to one epoch of a link.
type session struct {
	// For the receiving goroutine alone.
	records link.Records
	held    bool // records starts with one that the hub had no room for

	wants wants
	ready bool // it has reported what this node missed before this epoch

	announced uint64 // the last serial of this node's that it was told

	// Rounds of Sync: the last that it answered, and the last that did not wait for it.
	answered, skipped uint64

	stalled         int // ticks in which it owed a response and made no progress
	acked, streamed uint64
}

func (n *node) late() bool { return max(n.silent, n.stalled) >= lateTicks }

// advance notes that the node's records have arrived up to serial.
func (n *node) advance(serial uint64) {
	n.received.Store(serial)
	if !n.behind.Load() {
		n.complete.Store(serial)
	}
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
	c.lock()
	defer c.unlock()
	if c.phase == phaseNew || c.phase == phaseClosed {
		return nil
	}
	nodes := []Node{{c.id, c.name, c.server.Clients(), c.draining, true}}
	for _, n := range c.alive {
		nodes = append(nodes, Node{n.id, n.last.name, n.last.clients, n.last.draining, false})
	}
	slices.SortFunc(nodes, func(a, b Node) int { return cmp.Compare(a.ID, b.ID) })
	return nodes
}

// Providers returns the ids of the nodes, this one included, that can take on
// work for a service. They offer it, respond, and are not draining. someLate
// reports whether a node was left out only because it is late.
func (c *Cluster) Providers(service Service) (ids []uint64, someLate bool) {
	c.lock()
	defer c.unlock()
	if c.services[service] != nil && !c.draining {
		ids = append(ids, c.id)
	}
	for _, n := range c.alive {
		switch {
		case !n.offers(service) || !n.last.serving || n.last.draining:
		case n.late():
			someLate = true
		default:
			ids = append(ids, n.id)
		}
	}
	slices.Sort(ids)
	return ids, someLate
}

func (n *node) offers(service Service) bool { return n.last.services&(1<<service) != 0 }

// Gone reports whether a node has left, or is dead for every node that this one
// hears. certain is true only if it has left: a dead node may be behind a partition.
func (c *Cluster) Gone(id uint64) (gone, certain bool) {
	c.lock()
	defer c.unlock()
	n := c.nodes[id]
	return c.gone(id), n != nil && n.left
}

func (c *Cluster) gone(id uint64) bool {
	switch n := c.nodes[id]; {
	case id == c.id, n != nil && n.link != nil:
		return false
	case n != nil && n.left:
		return true
	}
	return c.Connected() && c.tick-c.brokeAt > deadTicks &&
		!slices.ContainsFunc(c.alive, func(other *node) bool { return other.last.about(id).state == stateAlive })
}

// Alone reports whether this node reaches no other.
func (c *Cluster) Alone() bool {
	c.lock()
	defer c.unlock()
	return !c.Connected() || !slices.ContainsFunc(c.alive, func(n *node) bool { return !n.late() })
}

// ownerOf returns the node that gave out a peer id, or nil. c.mu is held.
func (c *Cluster) ownerOf(peer uint64) *node {
	for _, n := range c.alive {
		if slices.Contains(n.last.blocks, hub.BlockOf(peer)) {
			return n
		}
	}
	return nil
}

// joined reports whether this node has links with all that the others know. c.mu is held.
func (c *Cluster) joined() bool {
	for _, n := range c.alive {
		if !n.late() && (!n.ready || !n.wants.listed) {
			return false
		}
		for _, r := range n.last.reports {
			if other := c.nodes[r.id]; r.state == stateAlive && other != nil && other.link == nil && !other.left {
				return false
			}
		}
	}
	return len(c.alive) > 0 || c.alone || c.duplicate
}

// The rest runs on the receiving goroutine, under c.mu.

// openLink starts an epoch with a node, in place of any earlier one.
func (c *Cluster) openLink(n *node, epoch uint64) {
	if n.link == nil {
		c.alive = append(c.alive, n)
	}
	c.epoch = max(c.epoch, epoch)
	c.wanted.forget(&n.wants)
	n.link, n.session = link.New(epoch), session{answered: c.barrier.round}
	n.behind.Store(true)
	c.failAsks(n)
	c.finishRounds()
	c.beatSoon() // the node ignores frames until it has had a heartbeat
	if c.phase == phaseServing && n.last.serving {
		c.later(c.OnRejoin)
	}
	c.later(func() { c.listWants(n) })
}

// markDead drops a node's link and its members.
func (c *Cluster) markDead(n *node, why string) {
	c.alive = slices.DeleteFunc(c.alive, func(other *node) bool { return other == n })
	c.wanted.forget(&n.wants)
	n.link, n.session = nil, session{}
	n.lastSerial = max(n.lastSerial, n.last.serial)
	c.noteDeparture(n)
	c.later(func() {
		c.log.Info("a node has gone", "node", n.id, "name", n.last.name, "reason", why)
		c.dropMembers(n.id, math.MaxUint64)
	})
	c.failAsks(n)
	c.finishRounds()
	c.beatSoon()
}

// checkNodes runs at each tick, and takes the lock itself.
func (c *Cluster) checkNodes() {
	cutOff := !c.Connected() || c.store.Isolated() != nil
	c.lock()
	defer c.unlock()
	c.tick++
	if cutOff {
		c.brokeAt = c.tick
	}
	backlog, _ := c.backlog()
	for _, n := range slices.Clone(c.alive) {
		n.silent++
		n.countStall(c.barrier.round)
		switch {
		case n.silent >= deadTicks:
			if n.unread() { // it may never return to report these
				c.later(c.interruptAll)
			}
			c.markDead(n, "it is silent")
		case n.stalled >= stuckTicks:
			c.markDead(n, "it takes no messages")
		case n.late() && n.link.Unsent() > 0 && backlog > c.server.Limits.QueueBytes.Max:
			c.markDead(n, "more than --max-queue-bytes is waiting for it")
		default:
			continue
		}
		c.resets.Inc()
	}
	c.confirmChanges()
	c.finishRounds()
	c.checkDeparted()
}

func (n *node) countStall(round uint64) {
	acked, streamed := n.link.Progress()
	stalled := acked == n.acked
	if n.link.Unacked() == 0 {
		stalled = stalled && streamed == n.streamed && (n.answered < round || !n.ready)
	}
	n.stalled++
	if !stalled {
		n.stalled = 0
	}
	n.acked, n.streamed = acked, streamed
}
