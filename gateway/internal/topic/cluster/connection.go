package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// Dialer makes a connection to NATS that reconnects by itself.
type Dialer func(...nats.Option) (*nats.Conn, error)

// redialInterval is the pause after a failure to replace the connection.
const redialInterval = 500 * time.Millisecond

// Connect dials NATS, and fails if the nodes that are running there speak another
// version of the cluster protocol. After it has succeeded, Close must be called.
func (c *Cluster) Connect(ctx context.Context, dial Dialer) error {
	c.dial = dial
	conn, err := dial(c.dialOptions()...)
	if err != nil {
		return err
	}
	if err := c.checkVersions(ctx, conn); err != nil {
		conn.Close()
		return err
	}
	c.use(conn)
	return nil
}

// Dial is Connect, to the store's NATS.
func (c *Cluster) Dial(ctx context.Context, s *store.Store) error {
	c.Isolated = func() bool { return s.Isolated() != nil }
	return c.Connect(ctx, s.PlainDial)
}

// Connected reports whether NATS is reachable.
func (c *Cluster) Connected() bool { return c.connected.Load() }

func (c *Cluster) dialOptions() []nats.Option {
	current := func(conn *nats.Conn) bool { return conn == c.conn.Load() && c.ctx.Err() == nil }
	replace := func(conn *nats.Conn) {
		if current(conn) {
			wait.Wake(c.replace)
		}
	}
	return []nats.Option{
		nats.NoEcho(),
		// Frequent pings make this node leave a frozen server before the others take it for dead.
		nats.PingInterval(time.Second),
		nats.DisconnectErrHandler(func(conn *nats.Conn, err error) {
			if current(conn) {
				c.connected.Store(false)
				c.broke.Store(true)
				c.log.Warn("NATS is unreachable; delivering on this node only", "cause", cmp.Or(err, conn.LastError(), nats.ErrDisconnected))
			}
		}),
		nats.ReconnectHandler(func(conn *nats.Conn) {
			if current(conn) {
				c.use(conn)
				c.log.Info("NATS is back")
			}
		}),
		nats.ClosedHandler(replace),       // the client does not reconnect after some refusals
		nats.LameDuckModeHandler(replace), // the next connection is made while this one still works
	}
}

func (c *Cluster) use(conn *nats.Conn) {
	c.conn.Store(conn)
	c.connected.Store(conn.IsConnected())
	if conn.IsClosed() {
		wait.Wake(c.replace)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.beatSoon()
}

func (c *Cluster) subscribe(conn *nats.Conn) error {
	_, toAll := conn.ChanSubscribe(c.subjects.all(), c.inbox)
	_, toThisNode := conn.ChanSubscribe(c.subjects.node(c.id), c.inbox)
	return errors.Join(toAll, toThisNode)
}

// keepConnected replaces the connection on request. The links make up for what
// is lost or repeated in the change.
func (c *Cluster) keepConnected() {
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-c.replace:
		}
		conn, err := c.dial(c.dialOptions()...)
		if err == nil {
			err = c.subscribe(conn)
		}
		if err == nil {
			old := c.conn.Load()
			c.use(conn)
			old.Close()
			c.log.Info("the connection to NATS was replaced")
			continue
		}
		conn.Close() // fine on nil
		select {
		case <-c.ctx.Done():
		case <-time.After(redialInterval):
			wait.Wake(c.replace)
		}
	}
}

func incompatible(version byte) error {
	return fmt.Errorf("nodes with version %d of the cluster protocol use this --nats-prefix, and this node has version %d: "+
		"they cannot share topics, so stop all nodes of one release before you start the other", version, wireVersion)
}

// checkVersions listens for one heartbeat. Every version sends them to the same
// subject, at least once a second, and starts them with its number.
func (c *Cluster) checkVersions(ctx context.Context, conn *nats.Conn) error {
	heard, reply := make(chan *nats.Msg, inboxSize), c.subjects.all()+"."+rand.Text()
	probe := func() { _ = conn.PublishRequest(c.subjects.all(), reply, c.beginMessage(nil, messageProbe)) } // a lost probe is sent again below
	for _, subject := range []string{reply, c.subjects.all()} {
		sub, err := conn.ChanSubscribe(subject, heard)
		if err != nil {
			return err
		}
		defer sub.Unsubscribe() //nolint:errcheck // it fails only on a closed connection
		// The first probe goes out before this node listens. Otherwise nodes that start
		// together would each wait for the other's heartbeat.
		probe()
		if conn.FlushTimeout(joinTimeout) == nil && subject == reply && len(heard) > 0 {
			return nil
		}
	}
	for timeout, again := time.After(joinTimeout), time.Tick(tickInterval); ; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-timeout:
			return nil
		case <-again:
			probe()
		case msg := <-heard:
			switch {
			case len(msg.Data) < 2: // NATS says that nobody else is subscribed
				return nil
			case msg.Data[0] != wireVersion:
				return incompatible(msg.Data[0])
			case msg.Data[1] == messageHeartbeat:
				return nil
			}
		}
	}
}

// noteForeign reports a node of another version that started after this one. c.mu is held.
func (c *Cluster) noteForeign(version byte) {
	if c.tick-c.foreignAt > deadTicks {
		c.mu.later(func() { c.log.Error("an incompatible node has started", "cause", incompatible(version)) })
	}
	c.foreignAt = c.tick
}
