package loop

import (
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/poller"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/socket"
)

// Output cannot be taken back, from the arena or from the kernel. So a message that a newer one may replace is queued
// only if it would leave at once. If not, its sender keeps it and the connection stands by: the loop asks for what is
// kept when the connection's rest is over and its socket has almost nothing left to send.

const (
	// lowWater is the unsent bytes in the kernel from which a client counts as behind.
	lowWater = 8 << 10
	// portion is about the most of such messages that is sent between two looks at the kernel's queue.
	portion = 16 << 10
	// mostRefilled bounds the output that one flush asks for.
	mostRefilled = 4 * flushAtBytes
)

// Refiller keeps messages for a connection that stands by.
type Refiller interface {
	// Refill queues about room bytes, and reports whether it has more. It runs at the start of a flush, perhaps for a
	// visitor, so it must not call a session. Spans stay valid for as long as Loop.Refills stays the same.
	Refill(room int) (more bool)
}

type standby struct {
	refiller   Refiller
	awaitsRoom bool // the socket has the low-water mark, and the poller watches it
}

// Ready reports whether a publication with this delay would leave at once. If so, the caller calls QueueReplaceable.
func (c *Conn) Ready(delay time.Duration) bool {
	return !c.is(standingBy) && !c.resting(roundUp(delay)) && c.hasRoom()
}

// QueueReplaceable is QueuePublication after Ready. A burst is flushed in portions, so that Ready sees how each has fared.
func (c *Conn) QueueReplaceable(s Span, delay time.Duration) {
	c.QueuePublication(s, delay)
	if c.unsent >= portion {
		c.loop.portionFull = true
	}
}

// StandBy has r asked for output when a publication with this delay could leave, or sooner if other output does.
// A connection has one Refiller.
func (c *Conn) StandBy(r Refiller, delay time.Duration) {
	switch {
	case !c.Open():
		return
	case !c.is(standingBy):
		c.marks |= standingBy
		c.loop.standbys[c] = standby{refiller: r}
	case c.is(mark(poller.Write)):
		return
	}
	if delay == 0 {
		c.markDirty()
	} else {
		c.sendAfterRest(roundUp(delay))
	}
}

// StandingBy reports whether a Refiller keeps messages for c.
func (c *Conn) StandingBy() bool { return c.is(standingBy) }

// Refills counts the flushes that have asked for output.
func (l *Loop) Refills() uint64 { return l.refills }

// hasRoom asks the kernel once between two sends.
func (c *Conn) hasRoom() bool {
	if c.backlog != nil || !c.is(roomSeen) && socket.Unsent(c.fd) >= lowWater {
		return false
	}
	c.marks |= roomSeen
	return true
}

// refill adds what is kept for the connections that are about to be flushed.
func (l *Loop) refill() {
	l.refills++
	full := len(l.arena) + mostRefilled
	for _, c := range l.dirty {
		if !c.is(standingBy) {
			continue
		}
		switch s := l.standbys[c]; {
		case s.awaitsRoom:
		case len(l.arena) < full && c.hasRoom() && !s.refiller.Refill(portion):
			c.endStandby()
		default:
			c.awaitRoom(true)
		}
	}
}

func (c *Conn) awaitsRoom() bool { return c.is(standingBy) && c.loop.standbys[c].awaitsRoom }

// awaitRoom sets the low-water mark only while it is needed, since it would push other output into the backlog.
func (c *Conn) awaitRoom(on bool) {
	s := c.loop.standbys[c]
	s.awaitsRoom = on
	c.loop.standbys[c] = s
	if on {
		socket.SetLowWater(c.fd, lowWater)
	} else {
		socket.SetLowWater(c.fd, 0)
	}
	c.watch()
}

// roomCame gives what is kept one turn without asking the kernel, so that other output cannot hold it up for ever.
func (c *Conn) roomCame() {
	c.marks |= roomSeen
	c.markDirty()
	c.awaitRoom(false)
}

func (c *Conn) endStandby() {
	if c.awaitsRoom() {
		c.awaitRoom(false)
	}
	if c.is(standingBy) {
		c.marks &^= standingBy
		delete(c.loop.standbys, c)
	}
}
