package loop

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/socket"
)

// What has arrived whole is handled, however the client leaves. After its FIN,
// close_notify or reset, a connection stays open until it has no input left
// that is held, pipelined or still encrypted, and owes no answer.

// endInput stops reading. cause is nil if the client closed its side in order.
func (c *Conn) endInput(cause error) {
	if errors.Is(cause, unix.ETIMEDOUT) {
		c.Abort(closedStalled)
		return
	}
	c.marks |= inputEnded | hangUp
	if c.phase == phaseClosing && c.deadline != never { // it was lingering until this
		c.Abort(closedByPeer)
		return
	}
	if cause != nil {
		c.failOutput()
	}
	if c.tls != nil {
		c.tls.feed(nil, io.EOF)
	}
	c.closeIfInputDone()
	c.watch()
}

func (c *Conn) closeIfInputDone() {
	switch {
	case !c.is(inputEnded) || !c.Open():
	case c.held || c.is(inputScheduled) || c.handshaking():
	case c.phase == phaseAnswer && c.in != nil && c.in.receiver != nil:
	case c.holdForAnswers():
	case c.dirty || c.unsent > 0 || c.backlog != nil || c.tls != nil:
		c.closeAfterOutput(closedByPeer)
	default:
		c.Abort(closedByPeer)
	}
}

// holdForAnswers tells a Pipeliner that no more messages will come, and reports
// whether it holds the connection to finish those that it has.
func (c *Conn) holdForAnswers() bool {
	if session, ok := c.session.(Pipeliner); ok {
		session.InputEnded()
	}
	return c.held
}

// failOutput discards c's output from now on, because the socket is broken. The
// kernel may still hold input, so reading goes on to its end.
func (c *Conn) failOutput() {
	if !c.Open() {
		c.Abort(closedByPeer)
		return
	}
	if !c.is(outputFailed) {
		c.marks |= outputFailed
		_ = unix.Shutdown(int(c.fd), unix.SHUT_RDWR) // so that the input does end
	}
	c.releaseBacklog()
	c.outputDiscarded()
}

func (c *Conn) outputDiscarded() {
	if c.phase == phaseAnswer && c.is(wantDrain) { // a long response, not worth producing
		c.Abort(closedByPeer)
	} else {
		c.outputGone()
	}
}

// PeerClosed reports whether the client has closed or reset its side, even if
// the loop has not read that yet.
func (c *Conn) PeerClosed() bool {
	return !c.Open() || c.is(hangUp|outputFailed) || socket.PeerClosed(c.fd)
}
