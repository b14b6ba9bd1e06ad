package cluster

import (
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

// barrier batches Sync calls into rounds. A round is a ping on every link. Each
// pong follows all that its node sent before, and shows that the node has acted
// on all that came before the ping. Cluster.mu guards it.
type barrier struct {
	round   uint64     // the last that was started
	changes uint64     // Cluster.changes at that time
	next    []func()   // wait for a round that has not started
	rounds  [][]func() // wait for the latest rounds, which have started
}

// Sync implements hub.Cluster. It does not wait for a late node, which later
// reports what the subscribers missed.
func (c *Cluster) Sync(done func()) {
	c.lock()
	defer c.unlock()
	if c.phase == phaseNew || c.phase == phaseClosed {
		go done()
		return
	}
	c.barrier.next = append(c.barrier.next, done)
	c.sendDue = true
}

// confirmChanges starts a round for new subscriptions that nobody called Sync for,
// so that they too are interrupted if they miss a late node's publications. c.mu is held.
func (c *Cluster) confirmChanges() {
	if b := &c.barrier; b.changes != c.changes {
		b.next = append(b.next, func() {})
		c.sendDue = true
	}
}

// startRound runs on the sending goroutine. c.mu is held.
func (c *Cluster) startRound() {
	b := &c.barrier
	if len(b.next) == 0 {
		return
	}
	b.round++
	b.rounds, b.next, b.changes = append(b.rounds, b.next), nil, c.changes
	for _, n := range c.alive {
		c.write(n, c.record(recordPing).number(b.round))
	}
}

// finishRounds ends the rounds that only late nodes have not answered. c.mu is held.
func (c *Cluster) finishRounds() {
	for b := &c.barrier; len(b.rounds) > 0; b.rounds = slices.Delete(b.rounds, 0, 1) {
		oldest := b.round + 1 - uint64(len(b.rounds))
		if slices.ContainsFunc(c.alive, func(n *node) bool { return n.answered < oldest && !n.late() }) {
			return
		}
		for _, n := range c.alive {
			if n.answered < oldest {
				n.skipped = oldest
				n.updateBehind()
			}
		}
		c.later(b.rounds[0]...)
	}
}

func (n *node) updateBehind() { n.behind.Store(!n.ready || n.answered < n.skipped) }

func (c *Cluster) receivePong(n *node, r *varint.Reader) {
	n.answered, n.stalled = r.Number(), 0
	n.updateBehind()
	n.advance(r.Number())
	c.finishRounds()
}

// Position is how far a node has got with another's publications, by serial.
type Position struct {
	// Received is at least the serial of every publication that has been delivered.
	Received uint64
	// Complete is the serial up to which subscribers have got all, or were interrupted.
	Complete uint64
	Alive    bool
}

// Positions returns this node's position for itself, and for each node that is
// alive or has just departed.
func (c *Cluster) Positions() map[uint64]Position {
	c.lock()
	defer c.unlock()
	positions := map[uint64]Position{c.id: {c.serial, c.serial, true}}
	for id, n := range c.nodes {
		if n.link != nil || c.tick-n.diedAt < stuckTicks {
			positions[id] = Position{n.received.Load(), n.complete.Load(), n.link != nil}
		}
	}
	return positions
}
