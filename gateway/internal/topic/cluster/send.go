package cluster

import (
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster/link"
)

// maxMessage is the size of a NATS message unless the server's max_payload is less.
const maxMessage = 32 << 10

// record starts a record in the cluster's scratch space. c.mu is held, and the
// record is written before the next is started.
func (c *Cluster) record(kind byte) fields { return append(c.scratch[:0], kind) }

// write queues a record for a node, unless it is dead. It never refuses:
// publications and joins ask for room first, and the rest follows from those.
// c.mu is held.
func (c *Cluster) write(n *node, record fields) { c.writeWith(n, record, nil) }

// writeWith is write for a record that ends with body. The sending goroutine copies that, so it must not change.
func (c *Cluster) writeWith(n *node, head fields, body []byte) {
	if n.link != nil {
		n.link.Write(head, body)
		c.sendDue = true
	}
}

// beatSoon has a heartbeat sent ahead of any other message. c.mu is held.
func (c *Cluster) beatSoon() { c.beatDue, c.sendDue = true, true }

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

// measureBacklog sets c.waiting. A late node's backlog counts only through a quarter of the total,
// because checkNodes drops it at the next tick once it passes the limit. c.mu is held.
func (c *Cluster) measureBacklog() {
	all, responsive := c.backlog()
	if waiting := int64(max(responsive, all/4)); waiting != c.waiting.Load() {
		c.waiting.Store(waiting)
	}
}

// hasRoom returns an error once 1/share of --max-queue-bytes is waiting.
func (c *Cluster) hasRoom(share int) error {
	return c.server.Limits.QueueBytes.Check(share * int(c.waiting.Load()))
}

// RoomToJoin implements hub.Cluster. Joins get half of the room, so that a flood
// of them leaves room to publish.
func (c *Cluster) RoomToJoin() error { return c.hasRoom(2) }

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
	drafts    []draft
	buffer    []byte
}

type draft struct {
	link.Draft
	subject string
}

func (s *sender) tick(c *Cluster) {
	c.lock()
	defer c.unlock()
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

	c.lock()
	c.startRound()
	c.finishRounds()
	if c.beatDue {
		c.beatDue, s.announced, beat = false, c.serial, c.appendHeartbeat(nil, size)
		c.announceSerial()
	}
	c.sendDue = false
	for _, n := range c.alive {
		s.drafts = append(s.drafts, draft{n.link.Draft(max(size-messageHeaderSize-link.HeaderSize, 1)), n.subject})
		c.sendDue = c.sendDue || n.link.Due()
	}
	c.unlock()

	if beat != nil {
		_ = conn.Publish(c.subjects.all(), beat)
	}
	for i := range s.drafts {
		d := &s.drafts[i]
		d.Store()
		if d.Due {
			s.buffer = d.AppendFrame(c.beginMessage(s.buffer[:0], messageFrame))
			_ = conn.Publish(d.subject, s.buffer)
		}
	}
	clear(s.drafts)
	s.drafts = s.drafts[:0]
}
