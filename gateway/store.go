package gateway

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/monitor"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// storeTimeout bounds one call on the store that nothing else bounds.
const storeTimeout = 30 * time.Second

// storage is the store's monitor and its meta stream.
type storage struct {
	monitor  *monitor.Monitor
	measured *sync.Once // registers the metrics of the first store opened
	meta     *meta.Meta // set with Gateway.store
}

func newStorage(server *loop.Server) storage {
	return storage{monitor: monitor.New(server.Metrics, server.Log), measured: new(sync.Once)}
}

func (g *Gateway) startStore(ctx context.Context) error {
	cfg := &g.cfg
	g.onStop(g.storage.monitor.Close)
	if cfg.NATS.URL == "" && !cfg.serves(protocolPolling) && !cfg.serves(protocolIcepeak) && !cfg.serves(protocolSeed) && g.history() == nil {
		return nil
	}
	s, closeStore, err := g.openStore()
	if err != nil {
		return err
	}
	g.store = s
	g.onStop(closeStore)
	g.storage.meta, err = meta.Open(ctx, s)
	if err != nil {
		return err
	}

	node := g.storage.meta.Join()
	allocateID := func() (uint64, error) {
		ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
		defer cancel()
		return node.AllocateID(ctx)
	}
	first, err := allocateID()
	g.hub.IDs.Use(first, allocateID)
	if g.cluster != nil {
		g.cluster.SetID(first)
	}
	return err
}

// openStore opens the embedded or the external store. It changes nothing in g.
func (g *Gateway) openStore() (s *store.Store, closeStore func(), err error) {
	options, err := g.cfg.storeOptions(g.dialNATS)
	if err != nil {
		return nil, nil, err
	}
	options.Observer = g.storage.monitor
	s, err = store.Open(options)
	if err != nil {
		options.Conn.Close() // fine on nil
		return nil, nil, err
	}
	if err := s.ServeBackups(); err != nil {
		g.log.Warn("a backup of this store will need the gateway stopped", "error", err)
	}
	g.storage.measured.Do(func() { g.storage.monitor.Measure(s, g.cfg.Seed.MaxQueues) })
	return s, func() { s.Close(); options.Conn.Close() }, nil
}

// storeOptions describes the store of a Config with its defaults. The caller closes Conn.
func (c *Config) storeOptions(dial monitor.Dialer) (options store.Options, err error) {
	options = store.Options{
		DataDir: c.DataDir, Fsync: store.Fsync(c.Fsync), Prefix: c.NATS.Prefix, Domain: c.NATS.Domain,
		MaxBytes: int64(c.Limits.StoreBytes), Logger: c.Logger,
	}
	if c.NATS.URL != "" {
		options.Redial = func() (*nats.Conn, error) { return dial("store", nats.LameDuckModeHandler(leaveServer)) }
		options.Conn, err = options.Redial()
	}
	return options, err
}

// leaveServer moves a connection off a server that is about to stop, if there is another.
func leaveServer(conn *nats.Conn) {
	if len(conn.Servers()) > 1 {
		_ = conn.ForceReconnect() // fails only on a closed connection
	}
}

// dialNATS returns a connection whose errors reach the log, the metrics and readiness, until it is closed.
func (g *Gateway) dialNATS(role string, options ...nats.Option) (*nats.Conn, error) {
	c := g.cfg.NATS
	return g.storage.monitor.Dial(c.dial, c.probeSubject(), role, options...)
}

// probeSubject is where JetStream describes the stream that every store has.
func (c NATSConfig) probeSubject() string {
	return store.Options{Domain: c.Domain}.API("STREAM.INFO." + log.StreamName(c.Prefix, meta.Kind))
}

// probe says why the store cannot be opened now. It leaves no connection behind.
func (c NATSConfig) probe(ctx context.Context) error {
	conn, err := c.dial("probe", nats.NoReconnect())
	if err != nil {
		return err
	}
	defer conn.Close()
	err = monitor.Probe(ctx, conn, c.probeSubject())
	hasJetStream, _ := conn.ConnectedServerJetStream()
	alone := c.Domain == "" && conn.ConnectedClusterName() == ""
	switch refusal := conn.LastError(); {
	case err == nil:
		return nil
	case errors.Is(refusal, nats.ErrPermissionViolation), errors.Is(refusal, nats.ErrMaxSubscriptionsExceeded):
		return fmt.Errorf("NATS refuses this node: %w", refusal)
	case errors.Is(err, nats.ErrNoResponders) && alone && !hasJetStream:
		return errors.New("the server at --nats-url does not have JetStream enabled; one behind a leaf node needs --nats-domain")
	case c.Domain != "":
		return fmt.Errorf("JetStream with the domain %q (--nats-domain): %w", c.Domain, err)
	}
	return fmt.Errorf("JetStream: %w", err)
}

// storeReadiness says why the store or NATS keeps this node from serving. It is not for event loops.
func (g *Gateway) storeReadiness() error {
	if g.store == nil {
		return nil
	}
	if err := g.store.Err(); err != nil {
		return err
	}
	if err := g.storage.monitor.Err(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	return g.store.AwaitConnection(ctx)
}
