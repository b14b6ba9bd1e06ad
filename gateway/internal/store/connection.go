package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	redialPause = 250 * time.Millisecond
	// reconnectGrace is how long calls wait for a connection that has just broken. A move to another server takes less.
	reconnectGrace = time.Second
	// maxPendingBytes bounds the messages that wait for one subscription's handler.
	maxPendingBytes = 16 << 20
)

// connection is the store's link to NATS. The client library reconnects by itself after most failures, but closes for
// good after some, such as a message over max_payload. Then keepConnected dials again.
type connection struct {
	current atomic.Pointer[natsConn]
	lostAt  atomic.Pointer[time.Time] // when the connection broke; nil while it is up

	mu            sync.Mutex
	subscriptions map[*subscription]struct{}
	requests      map[*request]struct{}
}

type natsConn struct {
	*nats.Conn
	reconnectsBefore uint64 // TCP connections that earlier nats.Conns made; see Reconnects
}

type subscription struct {
	subject    string
	maxPending int
	handle     nats.MsgHandler
	current    *nats.Subscription
}

// request is one that awaits its answer.
type request struct {
	subject string
	cancel  context.CancelCauseFunc
}

// NATS returns the present connection. Do not keep it: the store replaces one that has closed.
func (s *Store) NATS() *nats.Conn { return s.connection.current.Load().Conn }

// Reconnects counts the times that the connection has been made again. NATS may have restarted at each.
func (s *Store) Reconnects() uint64 {
	c := s.connection.current.Load()
	return c.reconnectsBefore + c.Stats().Reconnects
}

// adopt makes conn the store's connection.
func (s *Store) adopt(conn *nats.Conn) {
	next := &natsConn{Conn: conn}
	if s.connection.current.Load() != nil {
		next.reconnectsBefore = s.Reconnects() + 1
	}
	earlierHandler := conn.ErrorHandler()
	conn.SetErrorHandler(func(conn *nats.Conn, sub *nats.Subscription, err error) {
		s.connection.failRequests(err)
		if earlierHandler != nil {
			earlierHandler(conn, sub, err)
		}
	})
	s.connection.mu.Lock()
	defer s.connection.mu.Unlock()
	for sub := range s.connection.subscriptions {
		_ = sub.start(conn) // fails only if conn has closed too, and then keepConnected calls this again
	}
	s.connection.lostAt.Store(nil)
	s.connection.current.Store(next)
}

// keepConnected notes when the connection breaks, and replaces it when it closes, until ctx ends.
func (s *Store) keepConnected(ctx context.Context) {
	for {
		conn := s.NATS()
		s.awaitClosed(ctx, conn)
		if s.Redial == nil {
			return
		}
		if conn != s.Conn {
			conn.Close()
		}
		for {
			if ctx.Err() != nil {
				return
			}
			if next, err := s.Redial(); err == nil {
				s.adopt(next)
				break
			}
			Sleep(ctx, redialPause)
		}
	}
}

func (s *Store) awaitClosed(ctx context.Context, conn *nats.Conn) {
	changes := conn.StatusChanged()
	defer conn.RemoveStatusListener(changes)
	for !conn.IsClosed() && ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case status := <-changes:
			if status == nats.CONNECTED {
				s.connection.lostAt.Store(nil)
			} else {
				s.connection.lostAt.CompareAndSwap(nil, new(time.Now()))
			}
		}
	}
}

// Connected fails while NATS is away, and for good after [Store.Fail]. That keeps requests out of the client's
// reconnect buffer, from where they would be sent long after they failed.
func (s *Store) Connected() error {
	if err := s.Failure(); err != nil {
		return err
	}
	if !s.NATS().IsConnected() {
		return Classify(nats.ErrDisconnected)
	}
	return nil
}

// AwaitConnection is Connected, but waits a moment for a connection that has only just broken.
func (s *Store) AwaitConnection(ctx context.Context) error {
	for start := time.Now(); ; Sleep(ctx, 5*time.Millisecond) {
		err := s.Connected()
		if !errors.Is(err, ErrUnavailable) || ctx.Err() != nil {
			return err
		}
		if lostAt := s.connection.lostAt.Load(); lostAt != nil && lostAt.Before(start) {
			start = *lostAt
		}
		if time.Since(start) > reconnectGrace {
			return err
		}
	}
}

// Subscribe calls handle with the messages on subject, also after the connection was replaced. Messages beyond
// maxPending that wait for handle are dropped.
func (s *Store) Subscribe(subject string, maxPending int, handle nats.MsgHandler) (unsubscribe func(), err error) {
	sub := &subscription{subject: subject, maxPending: maxPending, handle: handle}
	s.connection.mu.Lock()
	defer s.connection.mu.Unlock()
	if err := sub.start(s.NATS()); err != nil && s.Redial == nil {
		return nil, Classify(err)
	}
	s.connection.subscriptions[sub] = struct{}{}
	return func() {
		s.connection.mu.Lock()
		defer s.connection.mu.Unlock()
		delete(s.connection.subscriptions, sub)
		_ = sub.current.Unsubscribe() // fails only on a closed connection
	}, nil
}

func (sub *subscription) start(conn *nats.Conn) (err error) {
	sub.current, err = conn.Subscribe(sub.subject, sub.handle)
	if err != nil {
		return err
	}
	return sub.current.SetPendingLimits(sub.maxPending, maxPendingBytes)
}

// Request sends msg and returns its answer, or a classified error.
func (s *Store) Request(ctx context.Context, msg *nats.Msg) (*nats.Msg, error) {
	if err := s.Connected(); err != nil {
		return nil, err
	}
	ctx, done := s.WatchRefusal(ctx, msg.Subject)
	defer done()
	reply, err := s.NATS().RequestMsgWithContext(ctx, msg)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return reply, Classify(err)
}

// WatchRefusal returns a context that ends, with an ErrRefused for its cause, when NATS refuses a request on subject.
// NATS reports a refusal as an error of the connection and not as a reply, so the request would otherwise just time
// out.
func (s *Store) WatchRefusal(ctx context.Context, subject string) (_ context.Context, done func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	r := &request{subject: subject, cancel: cancel}
	s.connection.mu.Lock()
	defer s.connection.mu.Unlock()
	s.connection.requests[r] = struct{}{}
	return ctx, func() {
		s.connection.mu.Lock()
		defer s.connection.mu.Unlock()
		delete(s.connection.requests, r)
		cancel(nil)
	}
}

// failRequests ends the requests that will get no answer because of an error that NATS has sent.
func (c *connection) failRequests(err error) {
	denied, text := errors.Is(err, nats.ErrPermissionViolation), err.Error()
	noInbox := denied && strings.Contains(text, `Subscription to "`+nats.InboxPrefix) || errors.Is(err, nats.ErrMaxSubscriptionsExceeded)
	c.mu.Lock()
	defer c.mu.Unlock()
	for r := range c.requests {
		if noInbox || denied && strings.Contains(text, strconv.Quote(r.subject)) {
			r.cancel(fmt.Errorf("%w: %w", ErrRefused, err))
		}
	}
}
