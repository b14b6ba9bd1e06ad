package loop

import (
	"context"
	"log/slog"
	"net"
	"time"

	"github.com/gobwas/ws"
	"golang.org/x/sys/unix"

	"github.com/signalbox-gateway/signalbox/codec/frame"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/batchsend"
)

// A socket closed with unread input is reset, and the client may lose the last
// output. So the server shuts its half and gives the client this long to follow.
const (
	linger         = 5 * time.Second
	lingerDraining = 250 * time.Millisecond
)

// Close sends what is queued, tells the client why, and closes.
func (c *Conn) Close(r Reason) {
	if t, ok := c.session.(Translator); ok {
		r = t.Translate(r)
	}
	switch responder, owesAnswer := c.session.(Responder); {
	case !c.Open():
		return
	case c.phase == phaseAnswer && owesAnswer:
		responder.Interrupted(r)
	case c.phase == phaseSocket:
		c.Write(frame.AppendClose(nil, ws.StatusCode(r.Code), r.Text))
	case c.phase == phaseStream && c.endpoint.Goodbye != nil && r.Code > GoingAway.Code:
		c.Write(c.endpoint.Goodbye(nil, r.Text))
	}
	c.closeAfterOutput(r.Label)
}

// Abort closes TCP at once, with no close frame, and drops what is queued.
// label is for metrics.
func (c *Conn) Abort(label string) {
	if c.phase == phaseClosed {
		return
	}
	c.beginClose(label)
	c.closeTab()
	c.phase = phaseClosed // the descriptor may soon be another client's, so this guards every use of it
	c.releaseBacklog()
	c.endGzip()
	c.forgetProxy()
	if c.tls != nil {
		c.tls.feed(nil, net.ErrClosed)
	}
	c.openGauge().Dec()
	c.loop.remove(c)
	c.loop.server.admission.leave(c)
	_ = unix.Close(int(c.fd))
}

func (c *Conn) closeAfterOutput(label string) {
	c.beginClose(label)
	c.markDirty()
}

// beginClose counts the first reason only.
func (c *Conn) beginClose(label string) {
	if !c.Open() {
		return
	}
	s := c.loop.server
	s.closes.WithLabelValues(label).Inc()
	if label != closedByPeer && s.Log.Enabled(context.Background(), slog.LevelDebug) {
		s.Log.Debug("closing a connection", "client", c.Addr(), "protocol", c.endpoint.Protocol, "reason", label)
	}
	c.phase, c.deadline = phaseClosing, never
	c.endSession()
	c.releaseInput()
}

// lastOutputGone goes on closing once the socket has taken everything.
func (c *Conn) lastOutputGone() {
	if c.deadline != never {
		return // already lingering
	}
	if c.tls != nil && c.tls.established {
		_, _ = batchsend.One(c.fd, c.tls.closeNotify()) // best effort: the socket may be full
	}
	if c.is(hangUp|outputFailed) || unix.Shutdown(int(c.fd), unix.SHUT_WR) != nil {
		c.Abort(closedByPeer)
		return
	}
	c.deadline = c.loop.now + linger
	if c.is(leaving) {
		c.deadline = c.loop.now + lingerDraining
	}
}
