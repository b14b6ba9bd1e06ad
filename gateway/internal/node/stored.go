package node

import (
	"context"
	"net/http"

	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/icepeak"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/seed"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/queues"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

func (n *Node) startIcepeak(ctx context.Context, r *running) (*web.Route, error) {
	cfg := &n.cfg.Icepeak
	stored, err := document.Open(ctx, r.storage.Store, cfg.MaxDocumentBytes)
	if err == nil && cfg.DataFile != "" {
		err = icepeak.LoadDataFile(ctx, stored, r.storage.meta, cfg.DataFile, n.log)
	}
	if err != nil {
		return nil, err
	}
	server := icepeak.New(n.Server, icepeak.Options{
		Document: stored, Verifier: n.verifier, Deadline: cfg.FirstSubscriptionDeadline,
		AsksBackEnd:   n.cfg.Auth.URL != "" || n.cfg.Ask != nil,
		DocumentBytes: n.limit(&cfg.MaxDocumentBytes),
		MessageBytes:  n.limit(&cfg.MaxMessageBytes),
	})
	r.onStop(server.Close)
	// A reusable connection brings its tokens later. A PUT without one is refused before its body is read.
	return &web.Route{Socket: server.Socket, Request: server.Request, OpenSockets: true, BodyMethods: []string{http.MethodPut}, Screen: server.Screen}, nil
}

func (n *Node) startSeed(ctx context.Context, r *running) (*web.Route, error) {
	cfg := &n.cfg.Seed
	stored, err := queues.Open(ctx, r.storage.Store, cfg.MaxQueues)
	if err != nil {
		return nil, err
	}
	n.limit(&cfg.MaxQueues)

	deleted := n.Server.Metrics.CounterVec("seed_queues_deleted_total", "Seed queues that this node has deleted.", "reason")
	n.api.HandleQueues(stored, deleted.WithLabelValues("api").Inc)
	expired := deleted.WithLabelValues("expiry")
	if cfg.QueueExpiry > 0 {
		stored.Expire(cfg.QueueExpiry, r.storage.meta, func(count int) { expired.Add(float64(count)) })
	}

	routes, _ := seed.NewRoutes(cfg.PublicURLs, cfg.ForwardAllow) // New has checked them
	handler := seed.New(seed.Options{Server: n.Server, Queues: stored, Routes: routes, Forwards: n.limit(&cfg.MaxForwards)})
	r.onStop(handler.Close)
	return &web.Route{Socket: handler.Socket}, nil
}
