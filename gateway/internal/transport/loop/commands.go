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
