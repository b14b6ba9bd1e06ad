package loop

import "github.com/gobwas/ws"

// Pong is for a session whose Endpoint has a Heartbeat in place of the ping frame.
// It takes the client's answer as a pong frame would be taken.
func (c *Conn) Pong() { c.control(ws.OpPong, nil) }
