package cluster

import (
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster/link"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// maxMessage is the size of a NATS message unless the server's max_payload is less.
const maxMessage = 32 << 10

// record starts a record in the cluster's scratch space. c.mu is held, and the
// record is written before the next is started.
func (c *Cluster) record(kind byte) fields { return append(c.scratch[:0], kind) }

// write queues a record for a node, unless it is dead. It never refuses:
// publications and joins ask for room first, and the rest follows from those.
// c.mu is held.
func (c *Cluster) write(n *node, parts ...[]byte) {
	if n.link != nil {
		n.link.Write(parts...)
		wait.Wake(c.wake)
	}
}

// beatSoon has a heartbeat sent ahead of any other message. c.mu is held.
func (c *Cluster) beatSoon() {
	c.beatDue = true
	wait.Wake(c.wake)
}

// backlog returns the bytes that wait for all nodes, and for those that are not late. c.mu is held.
func (c *Cluster) backlog() (all, responsive int) {
	for _, n := range c.alive {
		all += n.link.Unsent()
		if !n.late() {
			responsive += n.link.Unsent()
		}
	}
	return all, responsive
}

// hasRoom returns an error once 1/share of --max-queue-bytes is waiting. A late node's
// backlog counts only through a quarter of the total, because checkNodes drops it at
// the next tick once it passes the limit. c.mu is held.
func (c *Cluster) hasRoom(share int) error {
	all, responsive := c.backlog()
	return c.server.Limits.QueueBytes.Check(share * max(responsive, all/4))
}

// RoomToJoin implements hub.Cluster. Joins get half of the room, so that a flood
// of them leaves room to publish.
func (c *Cluster) RoomToJoin() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.hasRoom(2)
}

// send is the only goroutine that writes to NATS, because a write may block.
// It ignores errors: links send again what has not arrived.
func (c *Cluster) send() {
	tick := time.Tick(tickInterval)
	var s sender
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-tick:
			s.tick(c)
		case <-c.wake:
		}
		s.flush(c)
	}
}

// sender is the sending goroutine's own state.
type sender struct {
	ticks     int
	announced uint64 // the serial in the last heartbeat
	nodes     []*node
	buffer    []byte
}

func (s *sender) tick(c *Cluster) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s.ticks++
	c.beatDue = c.beatDue || s.ticks%ticksPerBeat == 0 || c.serial != s.announced
	for _, n := range c.alive {
		n.link.Tick()
	}
}

// flush sends one frame on each link that has one, and asks to be called again if there are more.
func (s *sender) flush(c *Cluster) {
	conn := c.keeper.NATS()
	size := min(int(conn.MaxPayload()), maxMessage)
	var beat []byte

	c.mu.Lock()
	c.startRound()
	c.finishRounds()
	if c.beatDue {
		c.beatDue, s.announced, beat = false, c.serial, c.appendHeartbeat(nil, size)
		c.announceSerial()
	}
	s.nodes = slices.DeleteFunc(append(s.nodes[:0], c.alive...), func(n *node) bool { return !n.link.Due() })
	c.mu.Unlock()

	if beat != nil {
		_ = conn.Publish(c.subjects.all(), beat)
	}
	for _, n := range s.nodes {
		if s.nextFrame(c, n, size) {
			_ = conn.Publish(n.subject, s.buffer)
		}
	}
}

func (s *sender) nextFrame(c *Cluster, n *node, size int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n.link == nil {
		return false
	}
	s.buffer = n.link.AppendFrame(c.beginMessage(s.buffer[:0], messageFrame), max(size-messageHeaderSize-link.HeaderSize, 1))
	if n.link.Due() {
		wait.Wake(c.wake)
	}
	return true
}
