package loop

import (
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/batchsend"
)

// Output waits for the end of the poll batch, unless it grows this large.
const (
	flushAtBytes = 1 << 20
	flushAtRuns  = 1 << 16
)

// Corking costs a wake-up, which pays only if it gathers the output of several
// reads. When it has not, the next few reads with little output flush at once.
const (
	worthCorking = 3 // reads
	eagerReads   = 16
	eagerSends   = 8
)

func (l *Loop) afterRead() {
	for _, other := range l.toWake {
		other.wake()
	}
	l.toWake = l.toWake[:0]
	switch {
	case len(l.dirty) == 0:
	case l.eagerReads > 0 && len(l.dirty) <= eagerSends && !l.tasks.awake.Load():
		l.eagerReads--
		l.flush()
	default:
		l.corkedReads++
		l.wake()
	}
}

// judgeCorking decides, at the end of a poll batch, whether the next reads
// flush at once.
func (l *Loop) judgeCorking() {
	if l.corkedReads == 0 {
		return
	}
	if l.eagerReads = 0; l.corkedReads < worthCorking {
		l.eagerReads = eagerReads
	}
	l.corkedReads = 0
}

func (l *Loop) flushIfFull() {
	if len(l.arena) >= flushAtBytes || len(l.runs) >= flushAtRuns {
		l.flush()
	}
}

// flush gives each connection with output one send. It calls no session.
func (l *Loop) flush() {
	var sent, dropped int64
	for i := 0; i < len(l.dirty); i++ { //nolint:intrange // closing a slow reader appends to l.dirty
		c := l.dirty[i]
		messages := int(c.messages)
		data := c.takeOutput()
		switch {
		case c.phase == phaseClosed:
			dropped += int64(messages)
		case c.backlog != nil:
			c.addToBacklog(data, messages)
		default:
			sent += int64(messages)
			l.batch = append(l.batch, batchsend.Send{FD: c.fd, Data: c.encrypt(data)})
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
	clear(l.dirty)
	l.dirty, l.runs, l.arena = l.dirty[:0], l.runs[:0], trim(l.arena)
}

// takeOutput returns c's runs as one slice. A burst to a topic is one run, and
// is sent from the arena itself.
func (c *Conn) takeOutput() (data []byte) {
	l := c.loop
	switch size := int(c.unsent); {
	case size == 0:
	case c.earlier == 0:
		data = l.arena[c.last.start:c.last.end]
	default:
		start := len(l.gather)
		l.gather = slices.Grow(l.gather, size)[:start+size]
		data = l.gather[start:]
		for r := (run{c.last, c.earlier}); ; r = l.runs[r.earlier-1] {
			size -= int(r.end - r.start)
			if copy(data[size:], l.arena[r.start:r.end]); r.earlier == 0 {
				break
			}
		}
	}
	c.earlier, c.unsent, c.messages, c.dirty = 0, 0, 0, false
	return data
}

// submit sends the batch and acts on each result.
func (l *Loop) submit() {
	rest := l.batch
	if l.sender != nil && len(rest) > 1 {
		done, err := l.sender.Send(rest)
		if rest = rest[done:]; err != nil {
			l.server.Log.Warn("a batched send failed; this loop goes on with plain writes", "flush", l.server.sendPath, "cause", err)
			l.server.background.Go(l.sender.Close)
			l.sender = nil
		}
	}
	for i := range rest {
		rest[i].Sent, rest[i].Err = batchsend.One(rest[i].FD, rest[i].Data)
	}
	var bytes int64
	for i, s := range l.batch {
		bytes += int64(s.Sent)
		switch c := l.batchConns[i]; {
		case s.Err != nil:
			c.Abort(closedByPeer)
		case s.Sent < len(s.Data):
			c.startBacklog(s.Data[s.Sent:])
		case c.wantDrain || c.phase == phaseClosing:
			c.outputGone()
		}
	}
	l.stats.bytesOut.Add(bytes)
	clear(l.batch)
	clear(l.batchConns)
	l.batch, l.batchConns, l.gather = l.batch[:0], l.batchConns[:0], trim(l.gather)
}

// outputGone runs when the socket has taken all that was flushed.
func (c *Conn) outputGone() {
	if c.phase == phaseClosing && !c.dirty {
		c.lastOutputGone()
	}
	if drainer, ok := c.session.(Drainer); ok && c.wantDrain {
		c.Post(drainer.Drained)
	}
	c.wantDrain = false
}
