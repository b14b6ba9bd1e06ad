package loop

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/batchsend"
)

// Output waits for the end of the poll batch, unless it grows this large. The
// runs allowed grow with the connections, so that their sends stay worthwhile.
const (
	flushAtBytes = 1 << 20

	minRuns, runsPerConn, maxRuns = 1 << 16, 64, 1 << 20
)

func (l *Loop) outputFull() bool {
	return l.portionFull || len(l.arena)-l.kept.bytes >= flushAtBytes ||
		len(l.runs)-l.kept.runs >= min(minRuns+runsPerConn*len(l.dirty), maxRuns)
}

func (l *Loop) flushIfFull() {
	if l.outputFull() {
		l.flushWithVisited()
	}
}

// flush gives each connection with output one send, unless that output may still wait. It calls no session.
func (l *Loop) flush() {
	l.endRests(l.now)
	if len(l.standbys) > 0 {
		l.refill()
	}
	l.portionFull = false
	var sent, dropped int64
	for i := 0; i < len(l.dirty); i++ { //nolint:intrange // closing a slow reader appends to l.dirty
		c := l.dirty[i]
		c.dirty = false
		c.marks &^= roomSeen
		data, messages := c.takeOutput()
		switch {
		case c.phase == phaseClosed:
			dropped += int64(messages)
		case c.is(outputFailed):
			dropped += int64(messages)
			c.outputDiscarded()
		case c.backlog != nil:
			c.addToBacklog(c.pack(data), messages)
		default:
			sent += int64(messages)
			l.batch = append(l.batch, batchsend.Send{FD: c.fd, Data: c.encrypt(c.pack(data))})
			l.batchConns = append(l.batchConns, c)
		}
		if len(l.batch) == batchsend.MaxBatch || len(l.gather) >= flushAtBytes || i == len(l.dirty)-1 {
			l.submit()
		}
	}
	if len(l.dirty) > 0 {
		l.stats.sent.Add(sent)
		l.stats.dropped.Add(dropped)
	}
	l.packer.forgetIfFull()
	clear(l.dirty)
	l.dirty = l.dirty[:0]
	if len(l.delays.waiters) > 0 {
		l.keepWaiting()
	} else {
		l.arena, l.pages, l.runs = trim(l.arena), shrink(l.pages[:0]), l.runs[:0]
		l.spansLeft, l.delays.live = 0, 0
	}
	l.kept.bytes, l.kept.runs = len(l.arena), len(l.runs)
}

// submit sends the batch and acts on each result.
func (l *Loop) submit() {
	rest := l.batch
	if l.sender != nil && len(rest) > 1 {
		done, err := l.sender.Send(rest)
		rest = rest[done:]
		if err != nil {
			l.server.Log.Warn("a batched send failed; this loop goes on with plain writes", "flush", l.server.SendPath, "cause", err)
			l.server.background.Go(l.sender.Close)
			l.sender = nil
		}
	}
	for i := range rest {
		rest[i].Sent, rest[i].Err = batchsend.One(rest[i].FD, rest[i].Data)
	}
	var bytes, sends int64
	for i, s := range l.batch {
		bytes += int64(s.Sent)
		sends += int64(min(s.Sent, 1))
		switch c := l.batchConns[i]; {
		case s.Err != nil:
			c.failOutput()
		case s.Sent < len(s.Data):
			c.startBacklog(s.Data[s.Sent:])
		case c.is(wantDrain) || c.phase == phaseClosing:
			c.outputGone()
		}
	}
	l.stats.bytesOut.Add(bytes)
	l.stats.sends.Add(sends)
	clear(l.batch)
	clear(l.batchConns)
	clear(l.gathered)
	l.batch, l.batchConns, l.gather = l.batch[:0], l.batchConns[:0], trim(l.gather)
}

// outputGone runs when the socket has taken all that was flushed.
func (c *Conn) outputGone() {
	if c.phase == phaseClosing && !c.dirty {
		c.lastOutputGone()
	}
	if drainer, ok := c.session.(Drainer); ok && c.is(wantDrain) {
		c.Post(drainer.Drained)
	}
	c.marks &^= wantDrain
}
