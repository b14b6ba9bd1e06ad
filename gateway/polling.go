package gateway

import (
	"context"
	"net/http"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// PollingConfig configures signalling over HTTP.
type PollingConfig struct {
	// Hold is the longest that one EventSource request stays open; the client
	// then reconnects by itself. By default there is no bound. Negative answers
	// every such request at once.
	Hold time.Duration
	// Expiry is how long a silent subscriber is remembered.
	Expiry time.Duration
}

func (g *Gateway) routePolling(ctx context.Context) (err error) {
	if !g.cfg.serves(protocolPolling) {
		return nil
	}
	g.mailboxes, err = polling.New(ctx, polling.Options{
		Server: g.server, Hub: g.hub, Store: g.store, Cluster: g.cluster, Verifier: g.verifier, Expiry: g.cfg.Polling.Expiry,
		OnUser: g.users.Polling, Protocol: signal.Polling,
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
