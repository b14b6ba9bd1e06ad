package gateway

import (
	"context"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/monitor"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// storage is what a gateway has beside its store.
type storage struct {
	monitor *monitor.Monitor
	meta    *meta.Meta
}

func newStorage(server *loop.Server) storage {
	return storage{monitor: monitor.New(server.Metrics, server.Log)}
}

// storeTimeout bounds one call on the store that nothing else bounds.
const storeTimeout = 30 * time.Second

func (g *Gateway) startStore(ctx context.Context) error {
	cfg := &g.cfg
	if cfg.NATS.URL == "" && !cfg.serves(protocolPolling) && !cfg.serves(protocolIcepeak) && !cfg.serves(protocolSeed) && g.history() == nil {
		return nil
	}
	s, closeStore, err := cfg.openStore()
	if err != nil {
		return err
	}
	g.store = s
	g.onStop(closeStore)
	counter, err := meta.Open(ctx, s)
	if err != nil {
		return err
	}

	node := counter.Join()
	draw := func() (uint64, error) {
		ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
		defer cancel()
		return node.Draw(ctx)
	}
	first, err := draw()
	if g.hub.IDs.Use(first, draw); g.cluster != nil {
		g.cluster.SetID(first)
	}
	return err
}

// openStore opens the embedded or the external store of a Config with its defaults.
func (c *Config) openStore() (s *store.Store, closeStore func(), err error) {
	options, err := c.storeOptions()
	if err != nil {
		return nil, nil, err
	}
	if s, err = store.Open(options); err != nil {
		options.Conn.Close() // fine on nil
		return nil, nil, err
	}
	return s, func() { s.Close(); options.Conn.Close() }, nil
}
