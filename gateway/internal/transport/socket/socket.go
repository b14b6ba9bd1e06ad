// Package socket is the system calls on bare, non-blocking descriptors that the
// loops need: listening, accepting, reading, writing, and asking how sending goes.
package socket

import (
	"errors"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

// unixPeer is the address that stands for a client of a Unix socket.
var unixPeer = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// WouldBlock reports whether err means only that the call should be tried again later.
func WouldBlock(err error) bool { return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) }

// PeerClosed reports whether the peer has closed or reset its side, and nothing
// is left to read before that.
func PeerClosed(fd int32) bool {
	n, err := peek(fd, make([]byte, 1))
	return n == 0 && err == nil || errors.Is(err, unix.ECONNRESET)
}

// SendQueue is the state of the kernel's send queue for a TCP socket.
type SendQueue struct {
	// Unsent says that data waits for the peer to read or for the link to have
	// room. Unacknowledged says that data is on its way.
	Unsent, Unacknowledged bool
	// Idle is how long the queue has not moved: either no data has gone out for
	// that long, or no acknowledgement has come in.
	Idle time.Duration
}
