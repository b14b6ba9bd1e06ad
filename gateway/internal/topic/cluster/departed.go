package cluster

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// A node that departs while this one is cut off from it can never say what this
// one missed. Its last serial is learnt in other ways: from the heartbeats of the
// nodes that heard it, and after a clean stop from a note in the store. If that
// serial is past the one up to which this node is complete, or nobody can know it,
// all subscribers here are interrupted.

const (
	// How many of the latest departures are reported to other nodes, and how many are remembered.
	departuresReported = 64
	departuresKept     = 1024

	departuresNote = "departures"
	// noteInterval is how often the note is read while a dead node is unaccounted for.
	noteInterval = 3 * time.Second
)

// departure is what is known of a node that is not alive.
type departure struct {
	left       bool
	lastSerial uint64 // the highest that it is known to have announced
	diedAt     int    // the tick at which it was found dead
	unseen     bool   // known only from others' reports, which came after this node began to serve
	doubtful   bool   // this node was cut off when it fell silent
	accounted  bool   // subscribers have been interrupted for it
	signalled  bool   // OnGone has been called for it
}

// departed is the nodes that are not alive. Cluster.mu guards it.
type departed struct {
	nodes     []*node // oldest first
	forgotten uint64  // the highest id that was dropped from nodes
	noted     bool    // the note has been read once
}

func (d *departed) remove(n *node) {
	d.nodes = slices.DeleteFunc(d.nodes, func(other *node) bool { return other == n })
	n.departure = departure{}
}

func (d *departed) appendReports(reports []report) []report {
	for _, n := range slices.Backward(d.nodes[max(0, len(d.nodes)-departuresReported):]) {
		r := report{n.id, n.instance, stateDead, n.lastSerial}
		switch {
		case n.left:
			r.state = stateLeft
		case n.unseen: // hearsay, so its source must not take this node for a witness
			r.state = stateUnknown
		}
		reports = append(reports, r)
	}
	return reports
}

// noteDeparture lists a node that is not alive. c.mu is held.
func (c *Cluster) noteDeparture(n *node) {
	d := &c.departed
	n.diedAt, d.nodes = c.tick, append(d.nodes, n)
	if len(d.nodes) > departuresKept {
		oldest := d.nodes[0]
		d.nodes, d.forgotten = d.nodes[1:], max(d.forgotten, oldest.id)
		delete(c.nodes, oldest.id)
	}
}

// leave says goodbye, and waits until the nodes that respond have heard it.
func (c *Cluster) leave() {
	c.lock()
	joined := c.phase > phaseNew
	c.setPhase(phaseLeaving)
	last := report{c.id, c.instance, stateLeft, c.serial}
	for _, n := range c.alive {
		c.write(n, c.record(recordGoodbye).number(c.serial))
	}
	c.unlock()
	if !joined {
		return
	}

	ctx, cancel := context.WithTimeout(c.ctx, leaveTimeout)
	defer cancel()
	if last.serial > 0 {
		err := c.notes.UpdateNote(ctx, departuresNote, func(old []byte) []byte {
			earlier := readReports(&varint.Reader{Rest: old}, departuresReported-1)
			return fields(nil).reports(append([]report{last}, earlier...))
		})
		if err != nil {
			c.log.Warn("this node's departure could not be stored", "cause", err)
		}
	}
	c.await(ctx, func() bool {
		return !slices.ContainsFunc(c.alive, func(n *node) bool { return !n.late() && n.last.about(c.id).state != stateLeft })
	})
}

func (c *Cluster) receiveGoodbye(n *node, serial uint64) {
	n.advance(serial)
	n.left, n.lastSerial = true, serial
	if c.settle(n, serial) { // the link was still opening
		c.later(c.interruptAll)
	}
	c.markDead(n, "it has stopped")
	c.checkDeparted()
}

// settle reports whether subscribers may have missed some of a node's
// publications up to serial. If so the caller interrupts them. c.mu is held.
func (c *Cluster) settle(n *node, serial uint64) (missed bool) {
	if serial <= n.complete.Load() {
		return false
	}
	n.complete.Store(serial)
	return c.phase == phaseServing
}

// weighReports acts on reports about other nodes. They come from a heartbeat of
// from, or from the store if from is nil. c.mu is held.
func (c *Cluster) weighReports(from *node, reports []report) {
	// A node whose link is opening may have replaced one that left, and is about to
	// deliver later messages. So its report that a node has left counts at once.
	opening := from != nil && !from.ready
	missed := opening && c.vanishedUnseen(from)
	for _, r := range reports {
		n := c.reported(r)
		switch {
		case n == nil:
		case r.state == stateAlive:
			if c.phase < phaseServing {
				c.settle(n, r.serial)
			}
		case n.link != nil && !n.late() && (!opening || r.state != stateLeft): // n still responds, and will report any loss itself
		default:
			missed = c.settle(n, r.serial) || missed
			n.lastSerial = max(n.lastSerial, r.serial)
			if n.link == nil {
				n.left = n.left || r.state == stateLeft
			}
		}
	}
	if missed {
		c.later(c.interruptAll)
	}
}

// reported returns the node that a report is about, or nil to ignore it. c.mu is held.
func (c *Cluster) reported(r report) *node {
	n := c.nodes[r.id]
	switch {
	case r.id == c.id, n == nil && r.id <= c.departed.forgotten, n != nil && n.instance != r.instance:
		return nil
	case n == nil:
		n = c.nodeFor(r.id, r.instance)
		c.noteDeparture(n)
		n.diedAt = longAgo // this node has not seen it die
		n.unseen = c.phase >= phaseServing
	}
	return n
}

// vanishedUnseen is called when a link opens to from. It reports whether some node
// is silent here and unknown to from. Such a node ended during a partition, and
// nobody can say what it published last. c.mu is held.
func (c *Cluster) vanishedUnseen(from *node) (found bool) {
	if !from.last.serving || c.phase != phaseServing || len(from.last.reports) >= departuresReported {
		return false
	}
	for _, n := range c.nodes {
		if n != from && (n.link == nil || n.late()) && !n.left && !n.accounted && from.last.about(n.id).state == stateUnknown {
			n.accounted, found = true, true
		}
	}
	return found
}

// checkDeparted announces the nodes that are gone. One that fell silent while this
// node was cut off, and has not come back, may have published unheard by anyone.
// c.mu is held.
func (c *Cluster) checkDeparted() {
	var anyGone, missed bool
	for _, n := range c.departed.nodes {
		// It takes seconds to notice a break, so one soon after the death counts too.
		n.doubtful = n.doubtful || n.diedAt != longAgo && max(c.brokeAt-n.diedAt, n.diedAt-c.brokeAt) <= deadTicks
		if !n.signalled && c.gone(n.id) {
			n.signalled, anyGone = true, true
		}
		if n.doubtful && !n.left && !n.accounted && c.gone(n.id) {
			n.accounted, missed = true, c.phase == phaseServing
		}
	}
	if missed {
		c.later(c.interruptAll)
	}
	if anyGone {
		c.later(c.OnGone)
	}
}

func (c *Cluster) interruptAll() {
	c.log.Warn("messages from a node that has gone may have been missed; interrupting all subscribers")
	c.hub.InterruptRelayed(c.hub.Names()...)
}

func (c *Cluster) watchDepartures() {
	for wait.Sleep(c.ctx, noteInterval) {
		c.lock()
		needed := !c.departed.noted || slices.ContainsFunc(c.departed.nodes, func(n *node) bool { return !n.left })
		c.unlock()
		if needed {
			c.readDepartures(c.ctx)
		}
	}
}

func (c *Cluster) readDepartures(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, noteInterval)
	defer cancel()
	note, err := c.notes.Note(ctx, departuresNote)
	if err != nil {
		return // watchDepartures tries again
	}
	reports := readReports(&varint.Reader{Rest: note}, math.MaxUint64)
	slices.Reverse(reports)

	c.lock()
	defer c.unlock()
	for _, r := range reports {
		// The first reading has the nodes that left before this one started.
		if !c.departed.noted && c.nodes[r.id] == nil {
			if n := c.reported(r); n != nil {
				n.complete.Store(r.serial)
			}
		}
	}
	c.departed.noted = true
	c.weighReports(nil, reports)
}
