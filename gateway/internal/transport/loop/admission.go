package loop

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// gnet stops for good when accept runs out of descriptors, so connections are
// counted against a budget that leaves some spare.
const (
	adminSeats    = 24 // so that operators get in when the gateway is full
	overflowSeats = 32 // clients over the limit, kept long enough to be told
	otherFiles    = 64 // the store, NATS, Redis, logs
)

// MaxConnections returns how many clients the descriptor limit has room for.
func MaxConnections(loops, listeners int) (int, error) {
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return 0, fmt.Errorf("reading the descriptor limit: %w", err)
	}
	total := int(min(files.Cur, 1<<30))
	reserve := adminSeats + overflowSeats + otherFiles + loops*(listeners*acceptsPerPoll+4) + min(total/64, 1024)
	if total <= reserve {
		return 0, fmt.Errorf("the descriptor limit (ulimit -n) is %d, and the gateway needs more than %d", total, reserve)
	}
	return total - reserve, nil
}

// growDescriptorTable makes room now for the first connections. Linux doubles
// the table as needed, and each time stalls the accepting loop for milliseconds.
func growDescriptorTable(anyOpen, connections int) {
	if fd, err := unix.FcntlInt(uintptr(anyOpen), unix.F_DUPFD_CLOEXEC, min(connections, 1<<17)); err == nil {
		_ = unix.Close(fd)
	}
}

// ticket records what a connection was counted against.
type ticket uint8

const (
	ticketClient ticket = 1 << iota
	ticketAdmin
	ticketOverflow
	ticketAddress
	ticketAddressFull
)

var errDraining = errors.New(GoingAway.Text)

// door admits connections. It is shared by all loops.
type door struct {
	limits *limit.Set

	clients, admins, overflow atomic.Int64
	draining                  atomic.Bool

	mu        sync.Mutex
	addresses map[netip.Addr]int
}

func take(count *atomic.Int64, most int) bool {
	if count.Add(1) > int64(most) {
		count.Add(-1)
		return false
	}
	return true
}

// enter returns 0 if there is not even room to say no.
func (d *door) enter(admin bool) ticket {
	switch {
	case admin && take(&d.admins, adminSeats):
		return ticketAdmin
	case take(&d.clients, d.limits.Connections.Max):
		return ticketClient
	}
	_ = d.limits.Connections.Refuse()
	if take(&d.overflow, overflowSeats) {
		return ticketOverflow
	}
	return 0
}

// checkAddress counts c under its client's address, once that is known.
func (d *door) checkAddress(c *Conn) {
	most := d.limits.AddressConnections.Max
	if most == 0 {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if addr := c.Addr(); d.addresses[addr] < most {
		d.addresses[addr]++
		c.ticket |= ticketAddress
		return
	}
	_ = d.limits.AddressConnections.Refuse()
	c.ticket |= ticketAddressFull
	c.deadline = min(c.deadline, c.loop.now+refusalTimeout)
}

// refusal says why c's request must be turned away, if it must.
func (d *door) refusal(c *Conn) error {
	switch {
	case c.ticket&ticketOverflow != 0:
		c.marks |= hangUp
		return d.limits.Connections
	case c.ticket&ticketAddressFull != 0:
		c.marks |= hangUp
		return d.limits.AddressConnections
	case d.draining.Load() && !c.loop.server.listeners[c.listener].Admin:
		return errDraining
	}
	return nil
}

func (d *door) leave(c *Conn) {
	switch {
	case c.ticket&ticketClient != 0:
		d.clients.Add(-1)
	case c.ticket&ticketAdmin != 0:
		d.admins.Add(-1)
	default:
		d.overflow.Add(-1)
	}
	if c.ticket&ticketAddress != 0 {
		d.mu.Lock()
		defer d.mu.Unlock()
		addr := c.Addr()
		if d.addresses[addr]--; d.addresses[addr] == 0 {
			delete(d.addresses, addr)
		}
	}
}

// Clients returns the number of connections that count against the limit.
func (s *Server) Clients() int { return int(s.door.clients.Load()) }

// Borrow takes a descriptor from the clients' budget for an outgoing
// connection, until Return. Any goroutine may call both.
func (s *Server) Borrow() error {
	if !take(&s.door.clients, s.Limits.Connections.Max) {
		return s.Limits.Connections.Refuse()
	}
	return nil
}

// Return undoes a Borrow.
func (s *Server) Return() { s.door.clients.Add(-1) }
