package loop

import (
	"context"
	"time"
)

const (
	drainStep = 20 * time.Millisecond
	// drainPace is the least number of connections that one step closes. That is 1,000
	// a second, a rate of reconnects that the other nodes of a cluster can always take.
	drainPace = 20
)

// Drain refuses new clients and sends the present ones away, spread over at
// most the given time so that they do not all reconnect at once. It returns
// when they have gone or ctx ends.
func (s *Server) Drain(ctx context.Context, spread time.Duration) {
	s.admission.draining.Store(true)
	steps := max(int64(spread/drainStep), 1)
	count := int(max(s.admission.clients.Load()/steps, drainPace))/len(s.Loops) + 1
	ticker := time.NewTicker(drainStep)
	defer ticker.Stop()
	for s.admission.clients.Load() > 0 {
		for _, l := range s.Loops {
			l.Post(Func(func(l *Loop) { l.sendAway(count) }), 0)
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		case <-s.Done():
			return
		}
	}
}

func (l *Loop) sendAway(count int) {
	for i := len(l.conns) - 1; i >= 0 && count > 0; i-- {
		c := l.conns[i]
		if c.is(leaving) || c.quota == quotaAdmin {
			continue
		}
		// Only sessions count, or clients that reconnect and are refused would
		// keep the others from being closed.
		if c.session != nil {
			count--
		}
		c.guard(c.sendAway)
	}
}

func (c *Conn) sendAway() {
	c.marks |= leaving
	finisher, finishes := c.session.(Finisher)
	switch {
	case c.phase == phaseClosing && c.deadline != never:
		c.deadline = min(c.deadline, c.loop.now+lingerDraining)
	case finishes:
		finisher.Finish()
	case c.phase != phaseBody && c.phase != phaseAnswer: // those close after their response
		c.Close(GoingAway)
	}
}

// Draining reports whether Drain has begun.
func (s *Server) Draining() bool { return s.admission.draining.Load() }
