package loop

import (
	"time"

	"github.com/gobwas/ws"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/socket"
)

// A client is judged by whether it takes what is sent, and not by how long that
// takes. The kernel can hold megabytes for it, ahead of a ping or a close frame,
// so only the kernel's queue shows whether a slow client is still reading.

const (
	// forever replaces a timeout that is turned off. A few of them add up without overflow.
	forever = 50 * 365 * 24 * time.Hour
	// defaultStallTimeout applies when pings or their timeout are turned off.
	defaultStallTimeout = 55 * time.Second
)

// setTimeouts replaces the negative values that turn pings or their timeout off.
func (s *Server) setTimeouts() {
	s.stallTimeout = s.PingInterval + s.PongTimeout
	for _, d := range []*time.Duration{&s.PingInterval, &s.PongTimeout} {
		if *d < 0 {
			*d, s.stallTimeout = forever, defaultStallTimeout
		}
	}
}

// ping sends a WebSocket its ping, or a stream its heartbeat.
func (c *Conn) ping() {
	l, s := c.loop, c.loop.server
	switch beat := []byte(c.endpoint.Heartbeat); {
	case c.phase == phaseStream:
		c.Write(beat)
	case len(beat) > 0:
		c.enqueue(l.Frame(ws.OpText, beat, false))
	default:
		c.enqueue(l.Frame(ws.OpPing, nil, false))
	}
	c.deadline = l.now + s.PingInterval
	if s.PongTimeout != forever {
		c.marks, c.deadline = c.marks|pinged, l.now+s.PongTimeout
	}
}

// checkProgress moves the deadline of a connection that is waiting for its
// client, if the client is making progress.
func (c *Conn) checkProgress() {
	switch {
	case c.is(leaving):
	case c.is(pinged) && c.phase == phaseStream:
		c.checkHeartbeat()
	case c.is(pinged) && c.phase == phaseSocket,
		c.phase == phaseClosing && c.deadline != never,
		c.phase == phaseHead && c.in == nil && c.loop.now >= c.deadline:
		c.waitForSlowReader()
	}
}

// checkHeartbeat takes TCP's acknowledgement as a stream's pong.
func (c *Conn) checkHeartbeat() {
	s, queue := c.loop.server, socket.Sending(c.fd)
	sincePing := c.loop.now - (c.deadline - s.PongTimeout)
	if !queue.Unsent && !queue.Unacknowledged || queue.Idle < sincePing {
		c.pingAnswered()
	} else {
		c.waitForSlowReader()
	}
}

// pingAnswered sets the time of the next ping. The deadline may have been moved
// for a slow reader, which must not make the silence that follows longer.
func (c *Conn) pingAnswered() {
	s := c.loop.server
	c.marks &^= pinged
	c.deadline = min(c.deadline-s.PongTimeout, c.loop.now) + s.PingInterval
}

// waitForSlowReader gives a client that is behind until stallTimeout after it
// last took something. It needs that time also for what its own kernel holds.
func (c *Conn) waitForSlowReader() {
	l := c.loop
	if queue := socket.Sending(c.fd); queue.Unsent {
		c.deadline = max(c.deadline, l.now-queue.Idle+l.server.stallTimeout)
	} else if c.backlog != nil {
		c.deadline = max(c.deadline, c.backlog.moved+l.server.stallTimeout)
	}
}

// pongMayBeWaiting reports whether the pong can be among input that has not
// been handled, or behind a message that is still arriving.
func (c *Conn) pongMayBeWaiting() bool {
	return c.in != nil && !c.is(inputEnded) && (c.held || c.loop.now-c.in.since < c.loop.server.PongTimeout)
}

// backlogStalled reports whether the client has taken nothing for too long. A
// socket becomes writable only when a third of its buffer is free, which a slow
// client can take minutes to reach.
func (c *Conn) backlogStalled() bool {
	b, l := c.backlog, c.loop
	timeout := l.server.stallTimeout
	if c.is(leaving) {
		timeout = linger
	}
	if l.now-b.moved > timeout {
		if queue := socket.Sending(c.fd); queue.Unsent || queue.Unacknowledged {
			b.moved = max(b.moved, l.now-queue.Idle)
		} else { // no figures, as for a Unix socket, so see whether it takes more
			_ = c.writeBacklog() // a broken socket takes nothing
		}
	}
	return l.now-b.moved > timeout
}
