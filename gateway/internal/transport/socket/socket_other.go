//go:build !linux

package socket

import (
	"net/netip"

	"github.com/panjf2000/gnet/v2/pkg/socket"
	"golang.org/x/sys/unix"
)

// Accept returns a new connection and its peer's address.
func (l *Listener) Accept() (fd int32, peer netip.Addr, err error) {
	n, addr, err := socket.Accept(l.FD)
	switch addr := addr.(type) {
	case *unix.SockaddrInet4:
		return int32(n), netip.AddrFrom4(addr.Addr), err
	case *unix.SockaddrInet6:
		return int32(n), netip.AddrFrom16(addr.Addr), err
	}
	return int32(n), unixPeer, err
}

// DeferAccept does nothing on this system.
func (*Listener) DeferAccept() {}

// Read returns 0 and no error at the end of the input.
func Read(fd int32, buf []byte) (int, error) { return unix.Read(int(fd), buf) }

func peek(fd int32, buf []byte) (int, error) {
	n, _, err := unix.Recvfrom(int(fd), buf, unix.MSG_PEEK|unix.MSG_DONTWAIT)
	return n, err
}

// Write returns how many bytes the socket took.
func Write(fd int32, data []byte) (int, error) { return unix.Write(int(fd), data) }

// Sending returns an empty queue on this system.
func Sending(int32) SendQueue { return SendQueue{} }

// Unsent returns 0 on this system.
func Unsent(int32) int { return 0 }

// SetLowWater does nothing on this system.
func SetLowWater(int32, int) {}
