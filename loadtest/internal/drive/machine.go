package drive

import (
	"fmt"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/client"
)

// machine is what bounds the number of connections.
type machine struct{ descriptors, ports int }

func thisMachine() machine {
	m := machine{descriptors: maxRooms, ports: 16384} // IANA's range of ports, which macOS uses
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) == nil {
		m.descriptors = int(min(limit.Cur, maxRooms))
	}
	if text, err := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range"); err == nil {
		var low, high int
		if _, err := fmt.Sscan(string(text), &low, &high); err == nil {
			m.ports = high - low + 1
		}
	}
	return m
}

// fit explains a limit that the plan would run into. If the user chose no size, it shrinks the plan instead, and
// says so in a note.
func (p *plan) fit(m machine, targets []*client.Target) (notes []string, err error) {
	remotes := map[netip.AddrPort]bool{}
	for _, t := range targets {
		remotes[t.Route.Remote] = true
		for _, source := range p.Sources {
			if source.Is4() != t.Route.Remote.Addr().Is4() {
				return nil, fmt.Errorf("source address %s cannot reach %s: one is IPv4, the other IPv6", source, t.Route.Remote)
			}
		}
	}
	pairs := len(remotes) * max(len(p.Sources), 1)
	room := m.descriptors - 32 - 2*p.Loops
	reason := fmt.Sprintf("this process may hold %d descriptors: raise `ulimit -n`, or run several generators and merge their results",
		m.descriptors)
	if m.ports*pairs < room {
		room = m.ports * pairs
		reason = fmt.Sprintf("there are %d local ports for each pair of source address and target, and %d such pairs: add a --source or a --url",
			m.ports, pairs)
	}
	if p.sockets() <= room {
		return nil, nil
	}
	// A tenth is left over, because a gateway on this machine has the same limit and a reserve of its own.
	if usable := room * 9 / 10; p.defaultSize && usable > 2*p.Senders {
		if p.rooms() == 1 {
			p.RoomSize = usable - (p.socketsPerRoom() - p.RoomSize)
		}
		if rooms := usable / p.socketsPerRoom(); rooms > 0 {
			p.Connections = rooms * p.RoomSize
			return []string{fmt.Sprintf("Lowered to %d connections, because %s.", p.Connections, reason)}, nil
		}
	}
	return nil, fmt.Errorf("this needs %d connections, but %s", p.sockets(), reason)
}
