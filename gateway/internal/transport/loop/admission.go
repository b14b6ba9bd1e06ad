package loop

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// Connections are counted against a budget that leaves some descriptors spare.
const (
	adminConnections    = 24 // so that operators get in when the gateway is full
	overflowConnections = 32 // clients over the limit, kept until they have been sent a refusal
	otherFiles          = 64 // the store, NATS, Redis, logs
	filesPerLoop        = 5
)

// MaxConnections returns how many clients the descriptor limit has room for,
// beside the descriptors that are open already.
func MaxConnections(loops, listeners int) (int, error) {
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return 0, fmt.Errorf("reading the descriptor limit: %w", err)
	}
	total := int(min(files.Cur, maxDescriptors))
	open, _ := os.ReadDir("/dev/fd") // such as inherited ones; if they cannot be listed, otherFiles must do
	reserve := len(open) + adminConnections + overflowConnections + otherFiles + listeners + loops*filesPerLoop + min(total/64, 1024)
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

// quota is the set of limits that a connection is counted against.
type quota uint8

const (
	quotaClient quota = 1 << iota
	quotaAdmin
	quotaOverflow
	quotaAddress
	quotaAddressFull
)

var errDraining = errors.New(GoingAway.Text)

// admission admits connections. It is shared by all loops.
type admission struct {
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

// enter counts a new connection. It returns 0 if the connection must be closed
// at once, because even the descriptors kept for refusals are in use.
func (a *admission) enter(admin bool) quota {
	switch {
	case admin && take(&a.admins, adminConnections):
		return quotaAdmin
	case take(&a.clients, a.limits.Connections.Max):
		return quotaClient
	}
	_ = a.limits.Connections.Refuse()
	if take(&a.overflow, overflowConnections) {
		return quotaOverflow
	}
	return 0
}

// checkAddress counts c under its client's address, once that is known.
func (a *admission) checkAddress(c *Conn) {
	most := a.limits.AddressConnections.Max
	if most == 0 {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if addr := c.Addr(); a.addresses[addr] < most {
		a.addresses[addr]++
		c.quota |= quotaAddress
		return
	}
	_ = a.limits.AddressConnections.Refuse()
	c.quota |= quotaAddressFull
	c.deadline = min(c.deadline, c.loop.now+refusalTimeout)
}

// AdmissionError says why c's request cannot be served now: the server is full or
// draining, or the client's address has too many connections.
func (c *Conn) AdmissionError() error {
	a := &c.loop.server.admission
	switch {
	case c.quota&quotaOverflow != 0:
		c.marks |= hangUp
		return a.limits.Connections
	case c.quota&quotaAddressFull != 0:
		c.marks |= hangUp
		return a.limits.AddressConnections
	case a.draining.Load() && !c.loop.server.listeners[c.listener].Admin:
		return errDraining
	}
	return nil
}

func (a *admission) leave(c *Conn) {
	switch {
	case c.quota&quotaClient != 0:
		a.clients.Add(-1)
	case c.quota&quotaAdmin != 0:
		a.admins.Add(-1)
	default:
		a.overflow.Add(-1)
	}
	a.releaseAddress(c)
}

func (a *admission) releaseAddress(c *Conn) {
	if c.quota&quotaAddress != 0 {
		a.mu.Lock()
		defer a.mu.Unlock()
		addr := c.Addr()
		a.addresses[addr]--
		if a.addresses[addr] == 0 {
			delete(a.addresses, addr)
		}
	}
	c.quota &^= quotaAddress | quotaAddressFull
}

// Clients returns the number of connections that count against the limit.
func (s *Server) Clients() int { return int(s.admission.clients.Load()) }

// Borrow takes a descriptor from the clients' budget and from a user's account
// for an outgoing connection, until Return. Any goroutine may call both.
func (s *Server) Borrow(account *limit.Account) error {
	if err := account.Take(limit.Connections, 1, s.Limits.Connections.Max); err != nil {
		return err
	}
	if !take(&s.admission.clients, s.Limits.Connections.Max) {
		account.Add(limit.Connections, -1)
		return s.Limits.Connections.Refuse()
	}
	return nil
}

// Return undoes a Borrow.
func (s *Server) Return(account *limit.Account) {
	s.admission.clients.Add(-1)
	account.Add(limit.Connections, -1)
}
