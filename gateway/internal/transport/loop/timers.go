package loop

import (
	"math"
	"net/http"
	"time"

	"github.com/gobwas/ws"
)

const never = time.Duration(math.MaxInt64)

const (
	// ticksPerSweep spreads one visit to every connection, and so the pings,
	// over this many ticks.
	ticksPerSweep = 8
	// slowestInput, in bytes a second, is the pace that a body or message must
	// keep once HeadTimeout has passed.
	slowestInput = 1024
	// longestPause, in HeadTimeouts, is the longest that input may pause, however
	// fast it came before.
	longestPause = 6
)

// tickInterval makes deadlines late by at most a second, or a quarter of the
// shortest one.
func (s *Server) tickInterval() time.Duration {
	sweep := min(time.Second, s.PingInterval/4, s.PongTimeout/4, s.HeadTimeout/4)
	return max(sweep/ticksPerSweep, time.Millisecond)
}

// tick stands in for a timer per connection. It walks backwards because a
// closed connection's slot is filled from the end.
func (l *Loop) tick() {
	wall := uint32(time.Now().Unix())
	if l.swept == 0 {
		l.swept = len(l.conns)
	}
	for range len(l.conns)/ticksPerSweep + 1 {
		if l.swept = min(l.swept, len(l.conns)); l.swept == 0 {
			return
		}
		l.swept--
		switch c := l.conns[l.swept]; {
		case l.now >= c.deadline:
			c.expire()
		case c.expires != 0 && wall >= c.expires:
			c.Close(TokenExpired)
		case c.in != nil && c.inputOverdue():
			l.server.timeouts.Inc()
			c.fail(http.StatusRequestTimeout, tooSlow)
		}
	}
}

func (c *Conn) inputOverdue() bool {
	return !c.held && c.phase != phaseAnswer && c.loop.now-c.in.since > c.loop.server.HeadTimeout
}

// extendInputDeadline gives a body or message more time for the bytes that have arrived.
func (c *Conn) extendInputDeadline(bytes int) {
	if l := c.loop; bytes > 0 && c.phase > phaseHead {
		c.in.since = min(c.in.since+time.Duration(bytes)*(time.Second/slowestInput), l.now+(longestPause-1)*l.server.HeadTimeout)
	}
}

// expire acts on c.deadline, whose meaning follows from the phase.
func (c *Conn) expire() {
	l, s := c.loop, c.loop.server
	switch {
	case c.is(pinged) && c.phase == phaseSocket && c.held && c.in != nil: // the pong may be among the held input
		c.deadline = l.now + s.PongTimeout
	case c.is(pinged) && c.phase == phaseSocket:
		c.Close(pongTimeout)
	case c.phase == phaseSocket:
		if beat := c.endpoint.Heartbeat; beat != "" {
			c.enqueue(l.Frame(ws.OpText, []byte(beat), false))
		} else {
			c.enqueue(l.Frame(ws.OpPing, nil, false))
		}
		c.marks, c.deadline = c.marks|pinged, l.now+s.PongTimeout
	case c.phase == phaseStream:
		c.Write([]byte(c.endpoint.Heartbeat))
		c.deadline = l.now + s.PingInterval
	case c.phase == phaseHead && c.in != nil:
		s.timeouts.Inc()
		c.Reject(http.StatusRequestTimeout, s.errHeadTimeout)
	case c.phase == phaseHead && c.backlog != nil: // still reading its last response
		c.deadline = l.now + keepAlive
	default:
		c.Abort(closedIdle)
	}
}
