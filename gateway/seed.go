package gateway

import (
	"cmp"
	"context"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/seed"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/queues"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// SeedConfig configures the Seed protocol.
type SeedConfig struct {
	// PublicURLs is what clients call this gateway. Requests forwarded to one
	// of them run in place, as do those for the address that the client dialled.
	PublicURLs []string
	// ForwardAllow is the other servers that may be dialled for a client. "*"
	// stands for any public address.
	ForwardAllow []string
	// MaxForwards is the URLs that one client may forward to.
	MaxForwards int
	// MaxQueues is the queues that may exist, on all nodes together.
	MaxQueues int
	// QueueExpiry deletes each queue that nobody has written to for this long.
	// By default queues are kept for ever.
	QueueExpiry time.Duration
}

func (c SeedConfig) withDefaults() SeedConfig {
	c.MaxForwards = cmp.Or(c.MaxForwards, 16)
	c.MaxQueues = cmp.Or(c.MaxQueues, queues.DefaultMax)
	return c
}

func (c SeedConfig) routes() (*seed.Routes, error) {
	routes, err := seed.NewRoutes(c.PublicURLs, c.ForwardAllow)
	return routes, cmp.Or(err, notNegative("--max-forwards", c.MaxForwards), notNegative("--max-queues", c.MaxQueues),
		notNegative("--queue-expiry", c.QueueExpiry))
}

func (g *Gateway) startSeed(ctx context.Context) error {
	if !g.cfg.serves(protocolSeed) {
		return nil
	}
	cfg := g.cfg.Seed
	routes, err := cfg.routes()
	if err != nil {
		return err
	}
	stored, err := queues.Open(ctx, g.store, cfg.MaxQueues)
	if err != nil {
		return err
	}
	g.manageQueues(stored)
	g.server.Limits.Show("max-queues", cfg.MaxQueues)
	handler := seed.New(seed.Options{
		Server: g.server, Queues: stored, Routes: routes,
		Forwards: g.server.Limits.Define("max-forwards", cfg.MaxForwards, "a client may forward to %d URLs"),
	})
	g.onStop(handler.Close)
	g.routes.seed = &web.Route{Socket: handler.Socket}
	return nil
}

// manageQueues sets up the two ways in which a queue is deleted.
func (g *Gateway) manageQueues(stored *queues.Queues) {
	deleted := g.server.Metrics.CounterVec("seed_queues_deleted_total", "Seed queues that this node has deleted.", "reason")
	g.api.HandleQueues(stored, deleted.WithLabelValues("api").Inc)
	expired := deleted.WithLabelValues("expiry")
	if after := g.cfg.Seed.QueueExpiry; after > 0 {
		stored.Expire(after, g.storage.meta, func(count int) { expired.Add(float64(count)) })
	}
}
