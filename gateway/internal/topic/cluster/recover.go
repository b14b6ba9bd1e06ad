package cluster

import (
	"encoding/binary"
	"hash/crc32"
	"maps"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/shard"
)

// Core NATS loses what is sent during a break. A node notices a break in its
// link from another by that node's heartbeats, and asks it to recover: the other
// sends its rosters and patterns again, and says on which topics it has
// published since the last heartbeat before the break. Only their subscribers
// are interrupted.

// buckets is how finely publishing is remembered; topics share them by hash.
const buckets = 1 << 16

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func bucketOf(topic []byte) uint32 { return crc32.Checksum(topic, castagnoli) % buckets }

func (c *Cluster) notePublished(topic []byte) { c.published[bucketOf(topic)] = c.beat + 1 }

// link is what this node knows of the messages from another.
type link struct {
	whole        uint32 // all up to this heartbeat has arrived
	theirs, ours uint64 // reconnects to NATS at that time

	broken   bool      // messages may have been lost
	stale    bool      // the node's members were dropped
	asked    time.Time // to recover, and not yet answered
	dead     bool
	settled  bool      // it died while this node was listening, or checkLost has acted
	orphaned time.Time // see checkLost
}

func (c *Cluster) checkLink(id uint64, n *node) {
	l, ours := &n.link, c.conn.Stats().Reconnects
	l.dead, l.orphaned = false, time.Time{}
	if time.Since(l.asked) < askTimeout {
		return
	}
	l.broken = l.broken || n.last.Beat > l.whole+1 || n.last.Reconnects != l.theirs || ours != l.ours
	switch {
	case l.broken || l.stale:
		c.recover(id, n, ours)
	default:
		l.whole = max(l.whole, n.last.Beat)
	}
}

func (c *Cluster) recover(id uint64, n *node, ours uint64) {
	l := &n.link
	l.asked = time.Now()
	n.generation++
	serving := c.serving.Load() // a node that is starting has no clients to have missed anything
	request := binary.AppendUvarint(nil, uint64(l.whole))
	c.Ask(id, serviceRecover, request, func(reply []byte, err error) {
		r := reader{rest: reply}
		beat, theirs, used := uint32(r.number()), r.number(), r.bytes()
		if err != nil || len(used) != buckets/8 {
			return // a later heartbeat tries again; only an answer comes on the receiving goroutine
		}
		missed := serving && l.broken && slices.Max(used) > 0
		*l = link{whole: max(beat, n.last.Beat), theirs: theirs, ours: ours}
		c.dropMembers(id, n.generation)
		c.mu.Lock()
		maps.DeleteFunc(n.patterns, func(_ string, p remotePattern) bool { return p.generation < n.generation })
		c.mu.Unlock()
		if missed {
			c.log.Warn("messages from a node may have been missed; interrupting their subscribers", "node", id)
			c.hub.Interrupt(func(name shard.Name) bool {
				bucket := bucketOf([]byte(name.Text))
				return name.Pattern || used[bucket/8]&(1<<(bucket%8)) != 0
			})
		}
	})
}

func (c *Cluster) serveRecover(_ uint64, request []byte, reply func([]byte)) {
	since := uint32((&reader{rest: request}).number())
	c.enqueue(0, func() {
		for pattern := range c.patterns {
			c.setPattern(pattern, true)
		}
		c.sendAllRosters()
		used := make([]byte, buckets/8)
		for bucket, mark := range &c.published {
			if mark > since {
				used[bucket/8] |= 1 << (bucket % 8)
			}
		}
		reply(appendBytes(binary.AppendUvarint(binary.AppendUvarint(nil, uint64(c.beat)), c.conn.Stats().Reconnects), used))
	})
}

// checkLost deals with a node that died while this one was cut off, and so will
// never say what it published meanwhile.
func (c *Cluster) checkLost(l *link, silence time.Duration) {
	// It takes seconds to notice a connection that swallows everything, so the
	// silence may turn out to have been this node's own.
	if l.settled && l.orphaned.IsZero() && silence < 2*deadAfter && !c.listening(l) {
		l.settled = false
	}
	switch {
	case l.settled:
	case !c.conn.IsConnected():
		l.orphaned = time.Time{}
	case l.orphaned.IsZero():
		l.orphaned = time.Now()
	case time.Since(l.orphaned) > deadAfter:
		l.settled = true
		c.interruptAll()
	}
}

// listening reports whether this node has had NATS ever since l was last whole.
func (c *Cluster) listening(l *link) bool {
	return c.conn.IsConnected() && c.conn.Stats().Reconnects == l.ours
}

func (c *Cluster) interruptAll() {
	c.log.Warn("messages from a node that has gone may have been missed; interrupting all subscribers")
	c.hub.Interrupt(func(shard.Name) bool { return true })
}
