package socket

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// UnixPrefix begins the address of a Unix socket.
const UnixPrefix = "unix:"

// Listener is a listening socket.
type Listener struct {
	FD int
	// Addr is HOST:PORT, with the real port if 0 was asked for, or unix:PATH.
	Addr string

	file os.FileInfo // of a Unix socket with a path
}

// Listen listens on HOST:PORT or unix:PATH. The address is exclusive: a second
// listener on it fails, in this process or another. all is every address that
// the process will listen on.
func Listen(address string, all []string) (*Listener, error) {
	if path, ok := strings.CutPrefix(address, UnixPrefix); ok {
		return listenUnix(path)
	}
	l, err := listen(network(address, all), address)
	if err != nil {
		return nil, err
	}
	if strings.HasPrefix(address, ":") {
		l.Addr = l.Addr[strings.LastIndexByte(l.Addr, ':'):]
	}
	_ = unix.SetsockoptInt(l.FD, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1) // accepted sockets inherit it
	return l, nil
}

// network keeps 0.0.0.0 to IPv4, and leaves IPv4 out of [::] when another
// listener has IPv4 on that port. net.Listen would give each of them both.
func network(address string, all []string) string {
	own, err := netip.ParseAddrPort(address)
	takesIPv4 := func(address string) bool {
		other, err := netip.ParseAddrPort(address)
		return err == nil && other.Addr().Is4() && other.Port() == own.Port()
	}
	switch {
	case err != nil:
		return "tcp"
	case own.Addr().Is4():
		return "tcp4"
	case own.Addr().IsUnspecified() && own.Port() != 0 && slices.ContainsFunc(all, takesIPv4):
		return "tcp6"
	}
	return "tcp"
}

// listen moves a new socket out of the Go runtime's poller.
func listen(network, address string) (*Listener, error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false)
	listener, err := config.Listen(context.Background(), network, address)
	if err != nil {
		return nil, cmp.Or(errors.Unwrap(err), err) // without the operation and the address, which the caller names
	}
	defer listener.Close()
	l := &Listener{Addr: listener.Addr().String()}
	if local, ok := listener.(*net.UnixListener); ok {
		local.SetUnlinkOnClose(false)
		l.Addr = UnixPrefix + address
	}
	raw, err := listener.(syscall.Conn).SyscallConn()
	if err != nil {
		return nil, err
	}
	var dupErr error
	err = raw.Control(func(fd uintptr) { l.FD, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	return l, errors.Join(err, os.NewSyscallError("fcntl", dupErr))
}

// Unix reports whether l is a Unix socket.
func (l *Listener) Unix() bool { return strings.HasPrefix(l.Addr, UnixPrefix) }

// Close stops listening. It removes a Unix socket's file, unless another has replaced it.
func (l *Listener) Close() {
	if l.file != nil {
		path := l.Addr[len(UnixPrefix):]
		if now, err := os.Lstat(path); err == nil && os.SameFile(now, l.file) {
			_ = os.Remove(path)
		}
	}
	_ = unix.Close(l.FD)
}
