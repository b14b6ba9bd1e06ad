package loop

import "github.com/gobwas/ws"

// These let a protocol do in its own messages what the loop does for frames.

// Pong is for a session whose Endpoint has a Heartbeat in place of the ping frame.
// It takes the client's answer as a pong frame would be taken.
func (c *Conn) Pong() { c.control(ws.OpPong, nil) }

// BetweenCommands is for a session whose messages hold several commands. It may
// flush, and reports whether the remaining commands should wait for a later turn.
func (l *Loop) BetweenCommands() (yield bool) {
	l.flushIfFull()
	return l.sliceUsed()
}

// CloseTooBig closes as the loop does for a message over the endpoint's MaxBytes.
func (c *Conn) CloseTooBig() { c.Close(c.endpoint.tooBig()) }

// Keeping says how many bytes of its messages the session has copied to run later. They
// count as unfinished input. It may grow only during a call of Message or Skipped.
func (c *Conn) Keeping(bytes int) {
	if c.Open() && (bytes > 0 || c.in != nil) {
		c.input().kept = bytes
	}
}

func (c *Conn) unpauseInput() {
	if c.is(inputPaused) {
		c.marks &^= inputPaused
		c.watch()
	}
}

// receipt is the payload that tells AskReceipt's pongs from others.
const receipt = "receipt"

// AskReceipt has a Pacer told when all that was sent so far has reached the client.
// The socket cannot show that, because the kernel and proxies take megabytes.
func (c *Conn) AskReceipt() {
	if c.Open() {
		c.enqueue(c.loop.Frame(ws.OpPing, []byte(receipt), false))
	}
}

func (c *Conn) takeReceipt(pong []byte) bool {
	pacer, ok := c.session.(Pacer)
	return ok && string(pong) == receipt && pacer.Receipt()
}
