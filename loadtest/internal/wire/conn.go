package wire

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/netip"

	"golang.org/x/sys/unix"
)

// maxBuffered bounds a connection's unsent output and its unconsumed input.
const maxBuffered = 16 << 20

var (
	errNotReading = errors.New("the server stopped reading: 16 MiB are waiting to be sent")
	errTooLarge   = errors.New("the server sent a message of more than 16 MiB")
)

// A Handler receives a connection's events on its loop.
type Handler interface {
	// OnData returns how much of p it consumed; the rest is offered again with what follows. It must not keep p.
	OnData(p []byte) int
	// OnClose reports an end that Close did not cause.
	OnClose(err error)
}

// A Route says where a connection goes, and how.
type Route struct {
	Remote netip.AddrPort
	Source netip.Addr  // the zero value lets the kernel choose
	TLS    *tls.Config // nil for plain TCP
}

// A Conn is a client connection. It belongs to its loop.
type Conn struct {
	Counted bool   // what it reads adds to its loop's Received
	Release func() // if set, runs when it closes for any reason

	loop    *Loop
	handler Handler
	fd      int
	tls     *tlsLayer
	in, out []byte

	corked, blocked, hungUp, closed bool
}

// Reserve grows the process's descriptor table to hold n more sockets. Linux would otherwise double it on the way,
// and stall the dialling loop for many milliseconds each time.
func (l *Loop) Reserve(n int) {
	if fd, err := unix.FcntlInt(uintptr(l.poller.fd), unix.F_DUPFD_CLOEXEC, l.poller.fd+n); err == nil {
		_ = unix.Close(fd)
	}
}

// Dial starts to connect. The connection takes writes at once; a failure to connect reaches h.OnClose.
func (l *Loop) Dial(route Route, h Handler) (*Conn, error) {
	family := unix.AF_INET6
	if route.Remote.Addr().Is4() {
		family = unix.AF_INET
	}
	fd, err := newSocket(family)
	if err != nil {
		return nil, fmt.Errorf("open a socket: %w", err)
	}
	if err := errors.Join(connect(fd, route), l.poller.add(fd)); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	c := &Conn{loop: l, handler: h, fd: fd}
	for len(l.conns) <= fd {
		l.conns = append(l.conns, nil)
	}
	l.conns[fd] = c
	if route.TLS != nil {
		c.tls = newTLSLayer(c, route.TLS)
		c.cork()
	}
	return c, nil
}

func connect(fd int, route Route) error {
	if err := unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1); err != nil {
		return err
	}
	if route.Source.IsValid() {
		if err := bind(fd, sockaddr(netip.AddrPortFrom(route.Source, 0))); err != nil {
			return fmt.Errorf("use source address %s: %w", route.Source, err)
		}
	}
	if err := unix.Connect(fd, sockaddr(route.Remote)); err != nil && !errors.Is(err, unix.EINPROGRESS) {
		return err
	}
	return nil
}

func sockaddr(a netip.AddrPort) unix.Sockaddr {
	if a.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
	}
	return &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port())}
}

// Write queues a copy of p, which leaves at the end of the loop's batch.
func (c *Conn) Write(p []byte) {
	switch {
	case c.closed:
		return
	case c.tls != nil:
		c.tls.plain = append(c.tls.plain, p...)
	default:
		c.out = append(c.out, p...)
	}
	c.cork()
}

// Close resets the connection, so that its port is free for the next run instead of lingering in TIME_WAIT.
func (c *Conn) Close() {
	if c.closed {
		return
	}
	c.closed = true
	c.loop.conns[c.fd] = nil
	c.loop.poller.remove(c.fd)
	_ = unix.SetsockoptLinger(c.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	_ = unix.Close(c.fd)
	if c.tls != nil {
		c.tls.abandon()
	}
	if c.Release != nil {
		c.Release()
	}
}

func (c *Conn) fail(err error) {
	if !c.closed {
		c.Close()
		c.handler.OnClose(err)
	}
}

func (c *Conn) cork() {
	if !c.corked {
		c.corked = true
		c.loop.corked = append(c.loop.corked, c)
	}
}

// received handles the outcome of a read.
func (c *Conn) received(t *transfer) {
	if c.Counted && t.errno == 0 {
		c.loop.Received += int64(t.n)
	}
	switch {
	case c.closed, t.errno == unix.EAGAIN, t.errno == unix.EINTR:
	case t.errno != 0:
		c.fail(t.errno)
	case t.n == 0:
		c.fail(io.EOF)
	case c.tls != nil:
		c.tls.receive(t.data[:t.n])
	default:
		c.offer(t.data[:t.n])
	}
	// No new event announces what this read left behind, be it data or the end of the stream.
	if !c.closed && (t.n == len(t.data) || t.errno == unix.EINTR || c.hungUp) {
		if err := c.loop.poller.rearm(c.fd, c.blocked); err != nil {
			c.fail(err)
		}
	}
}

// offer hands p to the handler in place, unless an earlier read left a part of a message.
func (c *Conn) offer(p []byte) {
	if len(c.in) > 0 {
		c.in = append(c.in, p...)
		p = c.in
	}
	c.in = append(c.in[:0], p[c.handler.OnData(p):]...)
	if len(c.in) > maxBuffered {
		c.fail(errTooLarge)
	}
}

// uncork encrypts what was written, so that all of it is in c.out.
func (c *Conn) uncork() {
	c.corked = false
	if c.tls != nil && !c.closed {
		c.tls.seal()
	}
}

// sent handles the outcome of a write.
func (c *Conn) sent(t *transfer) {
	if c.closed {
		return
	}
	switch t.errno {
	case 0:
		c.out = c.out[:copy(c.out, c.out[t.n:])]
	case unix.EAGAIN, unix.EINTR, unix.ENOTCONN: // full, or still connecting
	default:
		c.fail(t.errno)
		return
	}
	if len(c.out) > maxBuffered {
		c.fail(errNotReading)
	} else if blocked := len(c.out) > 0; blocked != c.blocked {
		c.blocked = blocked
		if err := c.loop.poller.watchWrites(c.fd, blocked); err != nil {
			c.fail(err)
		}
	}
}
