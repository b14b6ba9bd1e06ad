package cluster

import (
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// Dial connects to the store's NATS. After it has succeeded, Close must be called. The links make up for what is
// lost or repeated when the connection is replaced.
func (c *Cluster) Dial(s *store.Store) (err error) {
	// Frequent pings make this node leave a frozen server before the others take it for dead.
	options := []nats.Option{nats.NoEcho(), nats.PingInterval(time.Second)}
	c.store = s
	c.keeper, err = s.Dial(store.Role{Name: "cluster", Options: options, OnChange: c.noteConnection})
	return err
}

// Connected reports whether NATS is reachable.
func (c *Cluster) Connected() bool { return c.connected.Load() }

func (c *Cluster) noteConnection(lost error) {
	c.lock()
	defer c.unlock()
	wasConnected := c.connected.Swap(lost == nil)
	if lost != nil {
		c.brokeAt = c.tick + 1 // the next tick may find the connection back
		c.later(func() { c.log.Warn("NATS is unreachable; delivering on this node only", "cause", lost) })
	} else if !wasConnected && c.phase != phaseNew {
		c.later(func() { c.log.Info("NATS is back") })
	}
	c.beatSoon()
}

// probe asks the other nodes for a heartbeat. If none listens, NATS answers with an empty message.
func (c *Cluster) probe() {
	// It fails only on a broken connection, which noteConnection is told of.
	_ = c.keeper.NATS().PublishRequest(c.subjects.all(), c.subjects.node(c.id), c.beginMessage(nil, messageProbe))
}

func incompatible(version byte) error {
	return fmt.Errorf("nodes with version %d of the cluster protocol use this --nats-prefix, and this node has version %d: "+
		"they cannot share topics, so stop all nodes of one release before you start the other", version, wireVersion)
}

// listen subscribes, and fails if the nodes that are running speak another version of the cluster protocol. Every
// version sends heartbeats to the same subject, at least once a second, and starts them with its number.
func (c *Cluster) listen(ctx context.Context) error {
	// The first probe goes out before this node hears those of others. Otherwise nodes that
	// start together would each wait for the other's heartbeat.
	for _, subject := range []string{c.subjects.node(c.id), c.subjects.all()} {
		c.keeper.KeepSubscribed(func(conn *nats.Conn) (*nats.Subscription, error) { return conn.ChanSubscribe(subject, c.inbox) })
		c.probe()
	}
	for timeout, again := time.After(joinTimeout), time.Tick(tickInterval); ; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-timeout:
			return nil
		case <-again:
			c.probe()
		case msg := <-c.inbox:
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
		c.later(func() { c.log.Error("an incompatible node has started", "cause", incompatible(version)) })
	}
	c.foreignAt = c.tick
}
