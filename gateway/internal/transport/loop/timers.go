package loop

import (
	"cmp"
	"math"
	"net/http"
	"time"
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

// tick is the task that stands in for all timers. Its value is when it was posted.
type tick time.Duration

func (posted tick) Run(l *Loop) {
	s := l.server
	s.loopDelay.Observe((time.Since(s.started) - time.Duration(posted)).Seconds())
	l.resumeListeners()
	l.checkBacklogs()
	l.sweep()
	if len(l.runs) == 0 && cap(l.runs) > minRuns {
		l.runs = nil
	}
}

// nextToSweep returns the part of l.conns that the next tick looks at.
func (l *Loop) nextToSweep() (first, end int) {
	end = min(cmp.Or(l.swept, len(l.conns)), len(l.conns))
	return max(end-len(l.conns)/ticksPerSweep-1, 0), end
}

// needsSweep reports whether a sweep can have anything to do for c by the given times.
func (c *Conn) needsSweep(now time.Duration, wall uint32) bool {
	return now >= c.deadline || c.tokenExpired(wall) || c.is(pinged) || c.phase == phaseClosing ||
		c.inputOverdueAt(now)
}

// sweep checks the deadlines of some connections. It walks backwards because a
// closed connection's slot is filled from the end.
func (l *Loop) sweep() {
	wall := uint32(time.Now().Unix())
	first, end := l.nextToSweep()
	l.swept = first
	for i := end - 1; i >= first; i = min(i, len(l.conns)) - 1 {
		c := l.conns[i]
		if !c.needsSweep(l.now, wall) {
			continue
		}
		c.checkProgress()
		// If the process was paused or the loop is behind, what the client sent in time is still in the socket.
		if l.now >= c.deadline && !c.deadlineIsPing() || c.tokenExpired(wall) || c.inputOverdue() {
			c.read()
		}
		switch {
		case c.phase == phaseClosed:
		case l.now >= c.deadline:
			c.expire()
		case c.tokenExpired(wall):
			c.Close(TokenExpired)
		case c.inputOverdue():
			l.server.timeouts.Inc()
			c.fail(http.StatusRequestTimeout, tooSlow)
		}
	}
}

func (c *Conn) deadlineIsPing() bool {
	return !c.is(pinged) && (c.phase == phaseSocket || c.phase == phaseStream)
}

func (c *Conn) tokenExpired(wall uint32) bool { return c.expires != 0 && wall >= c.expires }

func (c *Conn) inputOverdue() bool { return c.inputOverdueAt(c.loop.now) }

func (c *Conn) inputOverdueAt(now time.Duration) bool {
	return c.in != nil && !c.held && !c.is(inputScheduled) && c.phase != phaseAnswer && !c.handshaking() &&
		now-c.in.since > c.loop.server.HeadTimeout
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
	case c.is(pinged) && c.phase == phaseSocket && c.pongMayBeWaiting():
		c.deadline = l.now + s.PongTimeout
	case c.is(pinged) && c.phase == phaseSocket:
		c.Close(pongTimeout)
	case c.is(pinged) && c.phase == phaseStream:
		c.Abort(closedStalled)
	case c.deadlineIsPing():
		c.ping()
	case c.phase == phaseHead && c.in != nil && !c.handshaking():
		s.timeouts.Inc()
		c.Reject(http.StatusRequestTimeout, s.errHeadTimeout)
	case c.phase == phaseHead && c.backlog != nil: // still reading its last response
		c.deadline = l.now + keepAlive
	default:
		c.Abort(closedIdle)
	}
}
