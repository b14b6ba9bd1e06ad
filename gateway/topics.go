package gateway

import (
	"context"
	"net/http"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// startTopics wires the protocols that share the topic space, and joins the cluster.
func (g *Gateway) startTopics(ctx context.Context) error {
	g.routeSockets()
	g.routeEvents()

	// Other nodes may ask for a mailbox as soon as this one has joined, and only
	// afterwards can it tell which mailboxes have no owner.
	if err := g.routePolling(ctx); err != nil {
		return err
	}
	if err := g.joinCluster(ctx); err != nil || g.mailboxes == nil {
		return err
	}
	g.onStop(g.mailboxes.Close)
	return g.mailboxes.Start(ctx)
}

func (g *Gateway) routePolling(ctx context.Context) (err error) {
	if !g.cfg.serves(protocolPolling) {
		return nil
	}
	g.mailboxes, err = polling.New(ctx, polling.Options{
		Server: g.server, Hub: g.hub, Store: g.store, Cluster: g.cluster, Verifier: g.verifier, Expiry: g.cfg.Polling.Expiry,
		OnUser: g.users.Polling,
	})
	if err != nil {
		return err
	}
	r, transport := &g.routes, signal.NewHTTP(g.server, g.mailboxes, g.cfg.Polling.Hold)
	if r.signal == nil {
		r.signal = new(web.Route)
	}
	r.signal.Request, r.signal.MaxBody, r.signal.TooBig = transport.Request, transport.MaxBody(), g.server.Limits.PacketChars
	r.signal.BodyMethods = []string{http.MethodGet, http.MethodPost} // either may have its parameters in a form
	if g.cluster != nil {                                            // a browser's six connections are shared among the nodes
		transport.Nodes = func() int { return len(g.cluster.Nodes()) }
	}
	return nil
}

// joinCluster gives the cluster a NATS connection of its own, so that the store's traffic and the
// topics' do not wait for each other.
func (g *Gateway) joinCluster(ctx context.Context) error {
	if g.cluster == nil {
		return nil
	}
	g.cluster.Isolated = func() bool { return g.storage.monitor.Err() != nil }
	dial := func(options ...nats.Option) (*nats.Conn, error) { return g.dialNATS("cluster", options...) }
	if err := g.cluster.Connect(ctx, dial); err != nil {
		return err
	}
	g.onStop(g.cluster.Close)
	return g.cluster.Start(ctx, g.storage.meta)
}

// PollingConfig configures signalling over HTTP.
type PollingConfig struct {
	// Hold is the longest that one EventSource request stays open; the client
	// then reconnects by itself. By default there is no bound. Negative answers
	// every such request at once.
	Hold time.Duration
	// Expiry is how long a silent subscriber is remembered.
	Expiry time.Duration
}
