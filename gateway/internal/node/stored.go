package node

import (
	"context"
	"net/http"

	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/icepeak"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/seed"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/keys"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/queues"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

func (n *Node) startKeys(context.Context) error {
	var s *store.Store
	if n.storage != nil {
		s = n.storage.Store
	}
	n.api.Keys = keys.New(s, n.cfg.History.TTL)
	n.onStop(n.api.Keys.Close)
	return nil
}

func (n *Node) startIcepeak(ctx context.Context) error {
	cfg := &n.cfg.Icepeak
	stored, err := document.Open(ctx, n.storage.Store, cfg.MaxDocumentBytes)
	if err == nil && cfg.DataFile != "" {
		err = icepeak.LoadDataFile(ctx, stored, n.storage.meta, cfg.DataFile, n.log)
	}
	if err != nil {
		return err
	}
	server := icepeak.New(n.Server, icepeak.Options{
		Document: stored, Verifier: n.verifier, Deadline: cfg.FirstSubscriptionDeadline,
		AsksBackEnd:   n.cfg.Auth.URL != "" || n.cfg.AuthFunc != nil,
		DocumentBytes: n.limit(&cfg.MaxDocumentBytes),
		MessageBytes:  n.limit(&cfg.MaxMessageBytes),
	})
	n.onStop(server.Close)
	// A reusable connection brings its tokens later. A PUT without one is refused before its body is read.
	n.routes.protocols[protocolIcepeak] = &web.Route{
		Socket: server.Socket, OpenSockets: true, Request: server.Request, BodyMethods: []string{http.MethodPut}, Screen: server.Screen,
	}
	return nil
}

func (n *Node) startSeed(ctx context.Context) error {
	cfg := &n.cfg.Seed
	stored, err := queues.Open(ctx, n.storage.Store, cfg.MaxQueues)
	if err != nil {
		return err
	}
	_ = n.limit(&cfg.MaxQueues) // for the metrics; the store enforces it

	deleted := n.Server.Metrics.CounterVec("seed_queues_deleted_total", "Seed queues that this node has deleted.", "reason")
	n.api.HandleQueues(stored, deleted.WithLabelValues("api").Inc)
	expired := deleted.WithLabelValues("expiry")
	if cfg.QueueExpiry > 0 {
		stored.Expire(cfg.QueueExpiry, n.storage.meta, func(count int) { expired.Add(float64(count)) })
	}

	routes, _ := seed.NewRoutes(cfg.PublicURLs, cfg.ForwardAllow) // New has checked them
	handler := seed.New(seed.Options{Server: n.Server, Queues: stored, Routes: routes, Forwards: n.limit(&cfg.MaxForwards)})
	n.onStop(handler.Close)
	n.routes.protocols[protocolSeed] = &web.Route{Socket: handler.Socket}
	return nil
}
