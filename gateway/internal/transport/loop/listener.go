package loop

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"

	"github.com/panjf2000/gnet/v2/pkg/socket"
	"golang.org/x/sys/unix"
)

// maxListeners is what Conn.listener can number.
const maxListeners = 256

// Listener is one address to serve.
type Listener struct {
	// Route decides about each request. It must be set before Serve.
	Route Router
	// Admin listeners have no TLS and no PROXY header, and stay open while the
	// gateway is full or draining.
	Admin bool

	addr        *net.TCPAddr
	secure      bool
	placeholder int // -1 once gnet has the port
}

// Addr returns the address with its port, also if that was left to the system.
func (l *Listener) Addr() string {
	if l.addr.IP == nil {
		return ":" + strconv.Itoa(l.addr.Port)
	}
	return l.addr.String()
}

// Listen reserves an address for Serve. Each loop later listens on it with
// SO_REUSEPORT. A socket that is bound first detects another gateway on the
// port, and picks one port for all loops when 0 is asked for.
func (s *Server) Listen(address string, admin bool) (*Listener, error) {
	l, err := reserve(address)
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s: %w", address, err)
	}
	l.Admin, l.secure = admin, s.TLS != nil && !admin
	for _, other := range s.listeners {
		if other.addr.Port == l.addr.Port && (other.addr.IP.Equal(l.addr.IP) || other.anyHost() || l.anyHost()) {
			err = fmt.Errorf("cannot listen on %s: it overlaps the listener on %s", address, other.Addr())
		}
	}
	if len(s.listeners) == maxListeners {
		err = fmt.Errorf("more than %d listeners", maxListeners)
	}
	if err != nil {
		l.release()
		return nil, err
	}
	s.listeners = append(s.listeners, l)
	return l, nil
}

func (l *Listener) anyHost() bool { return l.addr.IP == nil || l.addr.IP.IsUnspecified() }

func (l *Listener) serves(local net.Addr) bool {
	addr, ok := local.(*net.TCPAddr)
	return ok && l.addr.Port == addr.Port && (l.anyHost() || l.addr.IP.Equal(addr.IP))
}

func reserve(address string) (*Listener, error) {
	sockaddr, family, addr, v6only, err := socket.GetTCPSockAddr("tcp", address)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Socket(family, unix.SOCK_STREAM, 0)
	if err != nil {
		return nil, err
	}
	unix.CloseOnExec(fd)
	l := &Listener{addr: addr, placeholder: fd}
	if err = socket.SetReuseAddr(fd, 1); err == nil && v6only {
		err = socket.SetIPv6Only(fd, 1)
	}
	if err == nil {
		err = unix.Bind(fd, sockaddr)
	}
	if err == nil {
		sockaddr, err = unix.Getsockname(fd)
	}
	if err != nil {
		l.release()
		return nil, err
	}
	l.addr.Port = int(addrOf(socket.SockaddrToTCPOrUnixAddr(sockaddr)).Port())
	return l, nil
}

func (l *Listener) release() {
	if l.placeholder >= 0 {
		_ = unix.Close(l.placeholder)
		l.placeholder = -1
	}
}

// listenerOf takes a connection's LocalAddr, which gnet sets to the listener's.
func (s *Server) listenerOf(local net.Addr) uint8 {
	for i, l := range s.listeners {
		if l.serves(local) {
			return uint8(i)
		}
	}
	panic("a connection from no listener")
}

func addrOf(addr net.Addr) netip.AddrPort {
	tcp, _ := addr.(*net.TCPAddr)
	ap := tcp.AddrPort() // zero for nil
	return netip.AddrPortFrom(ap.Addr().Unmap().WithZone(""), ap.Port())
}
