package loop

import "github.com/gobwas/ws"

// congestedAt is how much unsent output makes a paced session wait.
const congestedAt = 128 << 10

// Queue sends one message that is already in the arena.
func (c *Conn) Queue(s Span) {
	if !c.Open() {
		c.loop.stats.dropped.Add(1)
		return
	}
	c.add(s)
	c.markDirty()
}

// Send sends a text message on a WebSocket.
func (c *Conn) Send(text []byte) { c.Queue(c.loop.Frame(ws.OpText, text, c.deflate)) }

// SendUncompressed is Send for a text that may hold one user's secret beside another's words.
func (c *Conn) SendUncompressed(text []byte) { c.Queue(c.loop.Frame(ws.OpText, text, false)) }

// SendFragment sends part of a text message on a WebSocket. No other message
// may be sent between the first part and the last.
func (c *Conn) SendFragment(part []byte, first, last bool) {
	opcode := ws.OpContinuation
	if first {
		opcode = ws.OpText
	}
	start := len(c.loop.arena)
	s := c.loop.Frame(opcode, part, false)
	if last {
		c.Queue(s)
	} else if c.Open() {
		c.loop.arena[start] &^= 0x80 // FIN
		c.enqueue(s)
	}
}

// Write sends bytes that need no frame.
func (c *Conn) Write(data []byte) {
	if c.Open() {
		c.enqueue(c.Raw(data))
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

// enqueue is Queue for output that does not count as a message.
func (c *Conn) enqueue(s Span) {
	c.loop.pages[s.page].uncounted |= s.bit
	c.add(s)
	c.markDirty()
}

// markDirty has c flushed at the end of the poll batch.
func (c *Conn) markDirty() {
	if !c.dirty {
		c.dirty, c.loop.dirty = true, append(c.loop.dirty, c)
	}
}
