package loop

import (
	"os"
	"slices"
	"strconv"

	"github.com/panjf2000/gnet/v2/pkg/socket"
	"golang.org/x/sys/unix"
)

// deferAccepts has the kernel keep each new connection until its first bytes
// have come, or for a second, which saves a poll. The client speaks first in
// every protocol. Failing is harmless.
func (s *Server) deferAccepts() {
	for _, fd := range s.publicSockets() {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_DEFER_ACCEPT, 1)
	}
}

// publicSockets finds the loops' listening sockets by their addresses, since
// gnet hands out only the first loop's.
func (s *Server) publicSockets() (found []int) {
	files, _ := os.ReadDir("/proc/self/fd")
	for _, file := range files {
		fd, _ := strconv.Atoi(file.Name())
		if listening, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ACCEPTCONN); err != nil || listening == 0 {
			continue
		}
		name, _ := unix.Getsockname(fd)
		local := socket.SockaddrToTCPOrUnixAddr(name)
		if slices.ContainsFunc(s.listeners, func(l *Listener) bool { return !l.Admin && l.serves(local) }) {
			found = append(found, fd)
		}
	}
	return found
}
