package monitor

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

const (
	probeInterval = time.Second
	probeTimeout  = time.Second
	// heardWithin is how recently a leader must have heard from a majority. Its heartbeats go once a second.
	heardWithin = 2500 * time.Millisecond
	// After moveAfter without an answer, a connection moves if another server does answer.
	moveAfter = 4 * time.Second
	// unreadyAfter is longer than an election, during which no server answers.
	unreadyAfter = 11 * time.Second

	// NATS does not say when a refused subscription would be allowed, so the connection is made again after
	// resubscribeAfter. A refusal keeps the node unready for long enough to see the next one.
	resubscribeAfter = 5 * time.Second
	refusalLasts     = resubscribeAfter + 3*probeInterval
)

var errNoMajority = errors.New("JetStream does not answer, or this node's NATS server is cut off from the others")

// Dialer makes a connection to one of the NATS servers, with more options.
type Dialer func(role string, options ...nats.Option) (*nats.Conn, error)

// connection is one connection that is being watched. Its fields are guarded by Monitor.mu.
type connection struct {
	role        string
	answeredAt  time.Time // when JetStream last answered through it
	refusal     error
	refusedAt   time.Time
	resubscribe bool
}

// Dial makes a connection and watches it until it closes. probe is the subject on which JetStream describes a
// replicated stream. The handlers among options are still called.
func (m *Monitor) Dial(dial Dialer, probe, role string, options ...nats.Option) (*nats.Conn, error) {
	c := &connection{role: role, answeredAt: time.Now()}
	conn, err := dial(role, append(options, m.handlers(c))...)
	if err != nil {
		m.reportDial(role, err)
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ctx.Err() == nil {
		m.connections[c] = struct{}{}
		m.watchers.Go(func() { m.watch(c, conn, dial, probe) })
	}
	return conn, nil
}

func (m *Monitor) handlers(c *connection) nats.Option {
	return func(o *nats.Options) error {
		onError, onClosed, onDisconnect := o.AsyncErrorCB, o.ClosedCB, o.DisconnectedErrCB
		o.AsyncErrorCB = func(conn *nats.Conn, sub *nats.Subscription, err error) {
			m.asyncError(c, err)
			if onError != nil {
				onError(conn, sub, err)
			}
		}
		o.DisconnectedErrCB = func(conn *nats.Conn, err error) {
			m.reportDial(c.role, err)
			if onDisconnect != nil {
				onDisconnect(conn, err)
			}
		}
		o.ClosedCB = func(conn *nats.Conn) {
			m.closed(c, conn.LastError())
			if onClosed != nil {
				onClosed(conn)
			}
		}
		return nil
	}
}

func reasonOf(err error) reason {
	for r, causes := range map[reason][]error{
		reasonPermission:    {nats.ErrPermissionViolation},
		reasonAuthorisation: {nats.ErrAuthorization, nats.ErrAuthExpired, nats.ErrAuthRevoked, nats.ErrAccountAuthExpired},
		reasonLimit:         {nats.ErrMaxSubscriptionsExceeded, nats.ErrMaxConnectionsExceeded, nats.ErrMaxAccountConnectionsExceeded},
		reasonSlowConsumer:  {nats.ErrSlowConsumer},
	} {
		for _, cause := range causes {
			if errors.Is(err, cause) {
				return r
			}
		}
	}
	return reasonOther
}

// reportDial reports why a connection failed, if NATS gave a reason.
func (m *Monitor) reportDial(role string, err error) {
	if r := reasonOf(err); r != reasonOther {
		m.report(role, r, err)
	}
}

func (m *Monitor) asyncError(c *connection, err error) {
	r := reasonOf(err)
	m.report(c.role, r, err)
	// A refused subscription or publication fails no client's call, so the refusal makes the node unready instead.
	if r == reasonPermission || r == reasonLimit {
		m.mu.Lock()
		defer m.mu.Unlock()
		if !c.resubscribe { // or a stream of refusals would put the reconnect off for ever
			c.refusal, c.refusedAt = err, time.Now()
		}
		c.resubscribe = c.resubscribe || !strings.Contains(err.Error(), "Publish to")
	}
}

func (m *Monitor) closed(c *connection, last error) {
	m.mu.Lock()
	delete(m.connections, c)
	m.mu.Unlock()
	// LastError is also set after an ordinary Close. Report it only if the server closed the connection with it, in
	// which case it is the server's text after "nats: ", and wraps nothing.
	if last != nil && reasonOf(last) == reasonOther && strings.HasPrefix(last.Error(), "nats: ") && errors.Unwrap(last) == nil &&
		!errors.Is(last, nats.ErrStaleConnection) && !errors.Is(last, nats.ErrNoServers) {
		m.report(c.role, reasonClosed, last)
	}
}

// Err says why NATS keeps this node from serving, or is nil. It does not block.
func (m *Monitor) Err() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for c := range m.connections {
		switch {
		case c.refusal != nil && time.Since(c.refusedAt) < refusalLasts:
			return fmt.Errorf("NATS refuses this node: %w", c.refusal)
		case time.Since(c.answeredAt) > unreadyAfter:
			return errNoMajority
		}
	}
	return nil
}

// watch keeps a connection on a server that is with the majority, and renews subscriptions that were refused.
func (m *Monitor) watch(c *connection, conn *nats.Conn, dial Dialer, probe string) {
	var warned bool
	for store.Sleep(m.ctx, probeInterval); m.ctx.Err() == nil && !conn.IsClosed(); store.Sleep(m.ctx, probeInterval) {
		answered := m.answers(conn, probe)
		m.mu.Lock()
		if answered {
			c.answeredAt, warned = time.Now(), false
		}
		silence, resubscribe := time.Since(c.answeredAt), c.resubscribe && time.Since(c.refusedAt) > resubscribeAfter
		c.resubscribe = c.resubscribe && !resubscribe
		m.mu.Unlock()
		switch {
		case !conn.IsConnected():
		case resubscribe:
			_ = conn.ForceReconnect() // fails only on a closed connection
		case silence > moveAfter && m.anotherAnswers(conn, dial, probe):
			m.log.Warn("moving to another NATS server, since this one is cut off", "connection", c.role, "server", conn.ConnectedServerName())
			_ = conn.ForceReconnect() // likewise
		case silence > unreadyAfter && !warned:
			warned = true
			m.log.Error("this node is not ready", "connection", c.role, "error", errNoMajority)
		}
	}
}

func (m *Monitor) answers(conn *nats.Conn, probe string) bool {
	return Probe(m.ctx, conn, probe) == nil
}

// anotherAnswers tries one server at random. It is true if JetStream answers there, and still not through conn.
func (m *Monitor) anotherAnswers(conn *nats.Conn, dial Dialer, probe string) bool {
	if len(conn.Servers()) < 2 {
		return false
	}
	other, err := dial("probe", nats.Timeout(probeTimeout), nats.NoReconnect())
	if err != nil {
		return false
	}
	defer other.Close()
	return other.ConnectedServerId() != conn.ConnectedServerId() && m.answers(other, probe) && !m.answers(conn, probe)
}
