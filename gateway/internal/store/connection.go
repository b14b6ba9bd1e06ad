package store

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	redialPause = 250 * time.Millisecond
	// maxPendingBytes bounds the messages that wait for one subscription's handler.
	maxPendingBytes = 16 << 20
)

// Role says what a connection is for.
type Role struct {
	// Name is shown in the log and by NATS.
	Name    string
	Options []nats.Option
	// OnChange, if set, is told why the connection has broken, and gets nil when one is made. It must not block, nor subscribe.
	OnChange func(lost error)
}

// Keeper keeps one connection to NATS usable, with its subscriptions. It is safe for concurrent use.
//
// The client library reconnects by itself after most failures, but closes for good after some, such as a message over
// max_payload. Then the keeper dials again. It also does so when the server says that it is about to stop, and closes the
// old connection only once it has a new one. A keeper that was given its connection does neither.
type Keeper struct {
	store   *Store
	role    Role
	current atomic.Pointer[natsConn]
	lostAt  atomic.Pointer[time.Time] // when the connection broke; nil while it is up
	replace chan struct{}             // asks for a new connection

	answeredAt  atomic.Pointer[time.Time] // when JetStream last answered
	refusal     atomic.Pointer[refusal]
	resubscribe atomic.Bool // that refusal was of a subscription, and no reconnect has followed

	ctx     context.Context // ends with Close
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu            sync.Mutex                         // also orders the changes of current and lostAt
	subscriptions map[*Subscriber]*nats.Subscription // on the present connection
	requests      map[*request]struct{}
}

type natsConn struct {
	*nats.Conn
	reconnectsBefore uint64 // TCP connections that earlier nats.Conns made; see Reconnects
}

// Subscriber makes a subscription on the given connection.
type Subscriber func(*nats.Conn) (*nats.Subscription, error)

func (s *Store) newKeeper(role Role) *Keeper {
	k := &Keeper{
		store: s, role: role, replace: make(chan struct{}, 1),
		subscriptions: map[*Subscriber]*nats.Subscription{}, requests: map[*request]struct{}{},
	}
	k.answeredAt.Store(new(time.Now()))
	k.ctx, k.cancel = context.WithCancel(context.Background())
	return k
}

// Dial makes a connection to the store's [Options.URL], which counts towards [Store.Ready]. It closes with the store at the latest.
func (s *Store) Dial(role Role) (*Keeper, error) {
	k := s.newKeeper(role)
	if err := k.dial(); err != nil {
		k.cancel()
		return nil, err
	}
	k.running.Go(k.keepConnected)
	k.running.Go(k.watch)
	s.OnClose(k.Close)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dialled = append(s.dialled, k)
	return k, nil
}

// Close disconnects, which ends a write that is blocked.
func (k *Keeper) Close() {
	k.cancel()
	k.NATS().Close()
	k.running.Wait()
	k.NATS().Close() // it may have been replaced meanwhile
}

// NATS returns the present connection. Do not keep it, as it may be replaced.
func (k *Keeper) NATS() *nats.Conn { return k.current.Load().Conn }

// Reconnects counts the times that the connection has been made again. NATS may have restarted at each.
func (k *Keeper) Reconnects() uint64 {
	c := k.current.Load()
	return c.reconnectsBefore + c.Stats().Reconnects
}

func (k *Keeper) keepConnected() {
	for {
		select {
		case <-k.ctx.Done():
			return
		case <-k.replace:
		}
		switch old := k.NATS(); {
		case k.dial() == nil:
			old.Close()
		case len(old.Servers()) > 1 && old.ForceReconnect() == nil: // it is still open, and may know servers that URL lacks
		case wait.Sleep(k.ctx, redialPause):
			wait.Wake(k.replace)
		}
	}
}

func (k *Keeper) dial() error {
	conn, err := k.store.connect(k.role.Name,
		append([]nats.Option{nats.ErrorHandler(k.noteError), nats.LameDuckModeHandler(k.askToReplace)}, k.role.Options...)...)
	if err != nil {
		k.reportRefusal(err)
		return err
	}
	k.adopt(conn)
	return nil
}

// adopt makes conn the present connection.
func (k *Keeper) adopt(conn *nats.Conn) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.setHandlers(conn)
	for start := range k.subscriptions {
		k.subscriptions[start], _ = (*start)(conn) // fails only if conn has closed too, and then it is replaced in turn
	}
	next := &natsConn{Conn: conn}
	if k.current.Load() != nil {
		next.reconnectsBefore = k.Reconnects() + 1
		k.store.Logger.Info("the connection to NATS was replaced", "connection", k.role.Name)
	}
	k.current.Store(next)
	k.noteState(conn.IsConnected(), nil)
	if conn.IsClosed() {
		wait.Wake(k.replace)
	}
}

func (k *Keeper) setHandlers(conn *nats.Conn) {
	onError := conn.ErrorHandler()
	conn.SetErrorHandler(func(conn *nats.Conn, sub *nats.Subscription, err error) {
		k.failRequests(err)
		onError(conn, sub, err)
	})
	conn.SetDisconnectErrHandler(func(conn *nats.Conn, cause error) {
		k.reportRefusal(cause)
		k.ifCurrent(conn, func() { k.noteState(false, cause) })
	})
	conn.SetReconnectHandler(func(conn *nats.Conn) { k.ifCurrent(conn, func() { k.noteState(true, nil) }) })
	conn.SetClosedHandler(func(conn *nats.Conn) {
		k.reportClosed(conn.LastError())
		k.askToReplace(conn)
	})
}

func (k *Keeper) askToReplace(conn *nats.Conn) { k.ifCurrent(conn, func() { wait.Wake(k.replace) }) }

// ifCurrent calls handle under mu, unless the event is from a connection that is no longer kept.
func (k *Keeper) ifCurrent(conn *nats.Conn, handle func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if current := k.current.Load(); current != nil && current.Conn == conn && k.ctx.Err() == nil {
		handle()
	}
}

func (k *Keeper) noteState(up bool, cause error) {
	if up {
		k.lostAt.Store(nil)
	} else {
		k.lostAt.CompareAndSwap(nil, new(time.Now()))
		cause = cmp.Or(cause, k.NATS().LastError(), nats.ErrDisconnected)
	}
	if k.role.OnChange != nil {
		k.role.OnChange(cause)
	}
}

// Subscribe calls handle with the messages on subject. Messages beyond maxPending that wait for handle are dropped.
// While the connection is being replaced, a message may come twice, and two calls may overlap.
func (k *Keeper) Subscribe(subject string, maxPending int, handle nats.MsgHandler) (unsubscribe func()) {
	return k.KeepSubscribed(func(conn *nats.Conn) (*nats.Subscription, error) {
		sub, err := conn.Subscribe(subject, handle)
		if err != nil {
			return nil, err
		}
		return sub, sub.SetPendingLimits(maxPending, maxPendingBytes)
	})
}

// KeepSubscribed calls start on the present connection, and on each that replaces it.
func (k *Keeper) KeepSubscribed(start Subscriber) (unsubscribe func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.subscriptions[&start], _ = start(k.NATS()) // fails only on a closed connection, which every other call reports too
	return func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		_ = k.subscriptions[&start].Unsubscribe() // fails only on a closed connection
		delete(k.subscriptions, &start)
	}
}
