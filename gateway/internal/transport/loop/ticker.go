package loop

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// Waking a loop costs far more than looking at it, as Go's monitor thread polls for
// milliseconds afterwards. So a sleeping loop gets a tick only if that has something to
// do. While all loops sleep on, the ticker itself dozes for a sweep at a time.

// ticker is what the ticker's goroutine shares with the loops.
type ticker struct {
	dozing atomic.Bool
	roused chan struct{}
}

// rouse ends a doze. A loop calls it after each batch, which may have set new deadlines.
func (t *ticker) rouse() {
	if t.dozing.Load() {
		wait.Wake(t.roused)
	}
}

// tickInterval makes deadlines late by at most a second, or a quarter of the
// shortest one.
func (s *Server) tickInterval() time.Duration {
	sweep := min(time.Second, s.PingInterval/4, s.PongTimeout/4, s.HeadTimeout/4)
	return max(sweep/ticksPerSweep, time.Millisecond)
}

// runTicker ticks until the server ends.
func (s *Server) runTicker() {
	ticks := time.Tick(s.tickInterval())
	var quietTicks int
	var lastWakeUps int64
	for {
		select {
		case <-s.Done():
			return
		case <-ticks:
		}
		var wakeUps int64
		for _, l := range s.Loops {
			l.offerTick()
			wakeUps += l.stats.wakeUps.Load()
		}
		quietTicks++
		if wakeUps != lastWakeUps {
			quietTicks, lastWakeUps = 0, wakeUps
		}
		if quietTicks >= ticksPerSweep && !s.doze() {
			quietTicks = 0
		}
	}
}

func (l *Loop) offerTick() {
	switch s := l.server; {
	case len(l.listeners) == 0 && l.stats.conns.Load() == 0 && l.tasks.empty():
	case l.whileAtRest(l.skipTick):
		s.loopDelay.Observe(0)
	default:
		l.Post(tick(time.Since(s.started)), 0)
	}
}

// doze waits for the time of a sweep or until a loop wakes, unless something is due before. It reports whether it waited.
func (s *Server) doze() bool {
	sweep := ticksPerSweep * s.tickInterval()
	s.ticker.dozing.Store(true)
	defer s.ticker.dozing.Store(false)
	for _, l := range s.Loops {
		if !l.whileAtRest(func() bool { return !l.anyDue(l.conns, sweep) }) {
			return false
		}
	}
	select {
	case <-s.Done():
	case <-s.ticker.roused:
	case <-time.After(sweep):
	}
	return true
}

// whileAtRest returns what look does, as if on l. It is false unless l sleeps, and has only its sweep for a tick to do.
func (l *Loop) whileAtRest(look func() bool) bool {
	if !l.lockIfIdle() {
		return false
	}
	defer l.mu.Unlock()
	paused := slices.ContainsFunc(l.listeners, func(ln *Listener) bool { return ln.paused })
	if paused || l.unflushed() || len(l.backlogged) > 0 || cap(l.runs) > minRuns {
		return false
	}
	l.readClock()
	return look()
}

// skipTick moves the sweep on, unless that would pass over something to do.
func (l *Loop) skipTick() bool {
	first, end := l.nextToSweep()
	if l.anyDue(l.conns[first:end], 0) {
		return false
	}
	l.swept = first
	return true
}

func (l *Loop) anyDue(conns []*Conn, within time.Duration) bool {
	wall := uint32(time.Now().Add(within).Unix())
	return slices.ContainsFunc(conns, func(c *Conn) bool { return c.needsSweep(l.now+within, wall) })
}
