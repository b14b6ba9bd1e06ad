package loop

import (
	"time"

	"github.com/gobwas/ws"

	"github.com/signalbox-gateway/signalbox/codec/frame"
)

// congestedAt is how much unsent output makes a paced session wait.
const congestedAt = 128 << 10

// Span is bytes in a loop's arena. Any number of that loop's connections can
// queue it without a copy, until the current callback or task returns.
type Span struct{ start, end uint32 }

// Empty reports whether s is the zero Span.
func (s Span) Empty() bool { return s.start == s.end }

// Raw puts bytes in the arena as they are.
func (l *Loop) Raw(data []byte) Span {
	start := len(l.arena)
	l.arena = append(l.arena, data...)
	return l.spanFrom(start, data)
}

// Frame puts a WebSocket frame in the arena.
func (l *Loop) Frame(opcode ws.OpCode, payload []byte, deflate bool) Span {
	start := len(l.arena)
	if deflate {
		l.arena = frame.AppendDeflated(l.arena, opcode, payload)
	} else {
		l.arena = frame.Append(l.arena, opcode, payload)
	}
	return l.spanFrom(start, payload)
}

func (l *Loop) spanFrom(start int, source []byte) Span {
	// Messages are built in Scratch, so it grows to the size of those seen.
	if n := len(source); n > cap(l.scratch) && n <= flushAtBytes {
		l.scratch = make([]byte, 0, 2*n)
	}
	return Span{uint32(start), uint32(len(l.arena))}
}

// Queue sends one message that is already in the arena.
func (c *Conn) Queue(s Span) {
	if !c.Open() {
		c.loop.stats.dropped.Add(1)
		return
	}
	c.messages++
	c.enqueue(s)
}

// QueuePublication is Queue for a message that may wait for others. c gets at
// most one send of them in delay, but any other output takes them along.
func (c *Conn) QueuePublication(s Span, _ time.Duration) { c.Queue(s) }

// Send sends a text message on a WebSocket.
func (c *Conn) Send(text []byte) { c.Queue(c.loop.Frame(ws.OpText, text, c.deflate)) }

// SendFragment sends part of a text message on a WebSocket. No other message
// may be sent between the first part and the last.
func (c *Conn) SendFragment(part []byte, first, last bool) {
	opcode := ws.OpContinuation
	if first {
		opcode = ws.OpText
	}
	s := c.loop.Frame(opcode, part, false)
	if last {
		c.Queue(s)
	} else if c.Open() {
		c.loop.arena[s.start] &^= 0x80 // FIN
		c.enqueue(s)
	}
}

// Write sends bytes as they are.
func (c *Conn) Write(data []byte) {
	if c.Open() {
		c.enqueue(c.loop.Raw(data))
	}
}

// Congested reports whether a session that can wait should stop sending. If
// so, and the session is a Drainer, it is told when to go on.
func (c *Conn) Congested() bool {
	congested := c.backlog != nil || c.unsent >= congestedAt
	if congested {
		c.marks |= wantDrain
	}
	return congested || !c.Open()
}

func (c *Conn) enqueue(s Span) {
	switch {
	case c.unsent == 0:
		c.last = s
		c.markDirty()
	case c.last.end == s.start:
		c.last.end = s.end
	default:
		c.last, c.earlier = s, c.loop.internRun(run{c.last, c.earlier})
	}
	c.unsent += s.end - s.start
}

// markDirty has c flushed at the end of the poll batch.
func (c *Conn) markDirty() {
	if !c.dirty {
		c.dirty, c.loop.dirty = true, append(c.loop.dirty, c)
	}
}
