package loop

import (
	"errors"
	"io"
	"net"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/batchsend"
)

// keepHalfClosed keeps the connection of a client that shut its own half after a
// request, as nc does, until the response is out. gnet closes a descriptor at
// the end of its input, so this goes on with a copy.
func (c *Conn) keepHalfClosed(cause error) bool {
	owed := c.phase == phaseAnswer && c.in != nil && c.in.receiver != nil || c.dirty && c.endpoint == c.loop.server.http
	if !owed || c.backlog != nil || !errors.Is(cause, io.EOF) {
		return false
	}
	fd, err := unix.FcntlInt(uintptr(c.fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return false
	}
	c.fd, c.marks = int32(fd), c.marks|hangUp
	c.socket = &halfClosed{fd: c.fd, addr: c.socket.RemoteAddr()}
	if c.phase != phaseAnswer {
		c.closeAfterOutput(closedByPeer)
	}
	return true
}

// halfClosed is a socket that no poller watches.
type halfClosed struct {
	fd    int32
	addr  net.Addr
	probe []byte
}

func (h *halfClosed) RemoteAddr() net.Addr { return h.addr }

func (h *halfClosed) Write(data []byte) (int, error) {
	h.probe = slices.Clone(data)
	return len(data), nil
}

// OutboundBuffered sends what it can first. A failure is left for the next send to find.
func (h *halfClosed) OutboundBuffered() int {
	n, err := batchsend.One(h.fd, h.probe)
	if err != nil {
		n = len(h.probe)
	}
	h.probe = h.probe[n:]
	return len(h.probe)
}

// PeerClosed reports whether the client has closed or reset its side, even if
// the loop has not read that yet.
func (c *Conn) PeerClosed() bool {
	if !c.Open() || c.is(hangUp) {
		return true
	}
	n, _, err := unix.Recvfrom(int(c.fd), make([]byte, 1), unix.MSG_PEEK|unix.MSG_DONTWAIT)
	return n == 0 || errors.Is(err, unix.ECONNRESET)
}
