package loop

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/poller"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/socket"
)

const (
	// maxListeners is what Conn.listener can number.
	maxListeners = 256
	// acceptsPerPoll keeps a crowd of new clients from delaying the present ones.
	acceptsPerPoll = 64
	// refusalTimeout is how long a client that will be refused may take to ask.
	refusalTimeout = time.Second
	// acceptLogInterval is the least time between two warnings of a failed accept.
	acceptLogInterval = 10 * time.Second
)

// Listener is one address to serve. One loop accepts its connections and deals
// them out to all loops in turn.
type Listener struct {
	*socket.Listener
	// Route decides about each request. It must be set before Start.
	Route Router
	// Admin listeners have no TLS and no PROXY header, and stay open while the
	// gateway is full or draining.
	Admin bool

	index  uint8
	secure bool

	// Only the accepting loop uses these.
	nextLoop   int
	paused     bool
	quietUntil time.Duration // see acceptLogInterval
}

// Listen takes an address, whose clients wait until Start. all is every address
// that Listen will be called with.
func (s *Server) Listen(address string, all []string, admin bool) (*Listener, error) {
	if len(s.listeners) == maxListeners {
		return nil, fmt.Errorf("more than %d listeners", maxListeners)
	}
	listening, err := socket.Listen(address, all)
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s: %w", address, err)
	}
	if !admin {
		listening.DeferAccept() // the client speaks first in every protocol
	}
	ln := &Listener{Admin: admin, Listener: listening, index: uint8(len(s.listeners)), secure: s.TLS != nil && !admin}
	s.listeners = append(s.listeners, ln)
	return ln, nil
}

// accept takes up to count connections if fd is one of l's listeners.
func (l *Loop) accept(fd, count int) {
	i := slices.IndexFunc(l.listeners, func(ln *Listener) bool { return ln.FD == fd && !ln.paused })
	if i < 0 {
		return
	}
	for ln := l.listeners[i]; count > 0; count-- {
		switch fd, peer, err := ln.Accept(); {
		case err == nil:
			l.admit(ln, fd, peer)
		case socket.WouldBlock(err):
			return
		case errors.Is(err, unix.ECONNABORTED), errors.Is(err, unix.ECONNRESET): // that client has gone already
		default:
			l.pauseListener(ln, err)
			return
		}
	}
}

// pauseListener stops accepting until the next tick. The usual cause is a lack
// of descriptors or memory, so new clients wait in the kernel's queue meanwhile.
func (l *Loop) pauseListener(ln *Listener, cause error) {
	l.server.failedAccepts.Inc()
	if l.now >= ln.quietUntil {
		ln.quietUntil = l.now + acceptLogInterval
		l.server.Log.Warn("cannot accept connections for now", "address", ln.Addr, "cause", cause)
	}
	ln.paused = l.poller.Watch(ln.FD, poller.Read, 0) == nil
}

func (l *Loop) resumeListeners() {
	for _, ln := range l.listeners {
		if ln.paused && !l.server.stopping.Load() {
			ln.paused = l.poller.Watch(ln.FD, 0, poller.Read) != nil
		}
	}
}

// admit counts a connection before the next is accepted, so no burst can outrun
// the budget of descriptors.
func (l *Loop) admit(ln *Listener, fd int32, peer netip.Addr) {
	s := l.server
	quota := s.admission.enter(ln.Admin)
	if quota == 0 {
		_ = unix.Close(int(fd))
		return
	}
	owner := s.Loops[ln.nextLoop]
	ln.nextLoop = (ln.nextLoop + 1) % len(s.Loops)
	c := &Conn{loop: owner, fd: fd, addr: peer.As16(), listener: ln.index, quota: quota, phase: phaseHead, endpoint: s.http}
	if owner == l {
		c.open()
	} else {
		l.handover.Post(owner, Func(func(*Loop) { c.open() }), 0)
	}
}

func (c *Conn) open() {
	l, s := c.loop, c.loop.server
	c.deadline = l.now + s.HeadTimeout
	if c.quota == quotaOverflow {
		c.deadline = min(c.deadline, l.now+refusalTimeout)
	}
	c.openGauge().Inc()
	l.add(c)
	if s.stopping.Load() {
		c.Abort(GoingAway.Label)
		return
	}
	switch {
	case s.listeners[c.listener].Admin:
	case within(s.Balancers, c.Addr()):
		c.phase = phaseProxy
	default:
		c.peerKnown(false)
	}
	c.read() // the first bytes have usually come
	c.watch()
}
