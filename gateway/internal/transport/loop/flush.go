package loop

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"
)

// Output waits for the end of the poll batch, unless it grows this large.
const (
	flushAtBytes = 1 << 20
	flushAtRuns  = 1 << 16
)

// batchSize is the most sends in one io_uring submission.
const batchSize = 256

// send is one connection's share of a flush.
type send struct {
	conn *Conn
	data []byte
	sent int
	err  error
}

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
	case l.eagerReads > 0 && len(l.dirty) <= eagerSends && !l.mailbox.awake.Load():
		l.eagerReads--
		l.flush()
	default:
		l.corkedReads++
		l.wake()
	}
}

// judgeCorking runs when the cork is pulled.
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
			c.postpone(data, messages)
		default:
			sent += int64(messages)
			l.batch = append(l.batch, send{conn: c, data: c.seal(data)})
		}
		if len(l.batch) == batchSize || len(l.gather) >= flushAtBytes || i == len(l.dirty)-1 {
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

func (l *Loop) submit() {
	rest := l.batch
	if l.ring != nil && len(rest) > 1 {
		done, err := l.ring.send(rest)
		if rest = rest[done:]; err != nil {
			l.server.Log.Warn("io_uring failed; this loop goes on with plain writes", "cause", err)
			l.closeRing()
		}
	}
	for i := range rest {
		rest[i].sent, rest[i].err = sendNow(rest[i].conn.fd, rest[i].data)
	}
	var bytes int64
	for _, s := range l.batch {
		bytes += int64(s.sent)
		switch c := s.conn; {
		case s.err != nil:
			c.Abort(closedByPeer)
		case s.sent < len(s.data):
			c.stall(s.data[s.sent:])
		case c.wantDrain || c.phase == phaseClosing:
			c.outputGone()
		}
	}
	l.stats.bytesOut.Add(bytes)
	clear(l.batch)
	l.batch, l.gather = l.batch[:0], trim(l.gather)
}

func (l *Loop) closeRing() {
	if l.ring != nil {
		l.ring.close()
		l.ring = nil
	}
}

// sendResult reads a full socket as a send of nothing.
func sendResult(n int, err error) (int, error) {
	switch {
	case err == nil:
		return n, nil
	case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.EINTR), errors.Is(err, unix.ENOBUFS):
		return 0, nil
	}
	return 0, err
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
