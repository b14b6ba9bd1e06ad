package socket

import (
	"net/netip"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The calls here never block, so they do not tell the scheduler.

// Accept returns a new connection and its peer's address.
func (l *Listener) Accept() (fd int32, peer netip.Addr, err error) {
	var addr unix.RawSockaddrAny
	size := uint32(unix.SizeofSockaddrAny)
	n, _, errno := unix.RawSyscall6(unix.SYS_ACCEPT4, uintptr(l.FD), uintptr(unsafe.Pointer(&addr)), uintptr(unsafe.Pointer(&size)),
		unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0, 0)
	switch {
	case errno != 0:
		return -1, peer, errno
	case addr.Addr.Family == unix.AF_INET:
		return int32(n), netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&addr)).Addr), nil
	case addr.Addr.Family == unix.AF_INET6:
		return int32(n), netip.AddrFrom16((*unix.RawSockaddrInet6)(unsafe.Pointer(&addr)).Addr), nil
	}
	return int32(n), unixPeer, nil
}

// DeferAccept has the kernel keep each new TCP connection until its first bytes
// have come, or for a second. That saves a poll. Failing is harmless.
func (l *Listener) DeferAccept() {
	_ = unix.SetsockoptInt(l.FD, unix.IPPROTO_TCP, unix.TCP_DEFER_ACCEPT, 1)
}

// Read returns 0 and no error at the end of the input.
func Read(fd int32, buf []byte) (int, error) { return transfer(unix.SYS_RECVFROM, fd, buf, 0) }

func peek(fd int32, buf []byte) (int, error) {
	return transfer(unix.SYS_RECVFROM, fd, buf, unix.MSG_PEEK|unix.MSG_DONTWAIT)
}

// Write returns how many bytes the socket took.
func Write(fd int32, data []byte) (int, error) {
	return transfer(unix.SYS_SENDTO, fd, data, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
}

// transfer calls recv or send. read and write are slower: they go through the kernel's file layer.
func transfer(call uintptr, fd int32, data []byte, flags uintptr) (int, error) {
	n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)), flags, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// Sending returns the state of fd's send queue. It is empty for a Unix socket.
func Sending(fd int32) SendQueue {
	info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return SendQueue{}
	}
	return SendQueue{
		Unsent: info.Notsent_bytes > 0, Unacknowledged: info.Unacked > 0,
		Idle: time.Duration(max(info.Last_data_sent, info.Last_ack_recv)) * time.Millisecond,
	}
}

// Unsent returns the bytes that the kernel has taken for fd and not yet sent. It is 0 for a Unix socket.
func Unsent(fd int32) int {
	var n int32
	_, _, _ = unix.RawSyscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCOUTQNSD, uintptr(unsafe.Pointer(&n)))
	return int(n)
}

// SetLowWater makes fd writable only while Unsent is well below bytes. Zero restores the system's setting.
func SetLowWater(fd int32, bytes int) {
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes) // fails where Unsent is 0
}
