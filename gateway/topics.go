package gateway

import (
	"context"

	"github.com/signalbox-gateway/signalbox/gateway/internal/api"
	"github.com/signalbox-gateway/signalbox/gateway/internal/mailbox"
	"github.com/signalbox-gateway/signalbox/gateway/internal/peers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/web"
)

// startTopics wires the protocols that share the topic space, and joins the cluster.
func (g *Gateway) startTopics(ctx context.Context) error {
	g.routeSockets()
	r, backEnd := &g.routes, api.New(g.server, g.hub)
	r.api = &web.Route{Access: web.Operators, Request: backEnd.BackEnd}
	r.tokenAPI = &web.Route{Access: web.Admins, Request: backEnd.BackEnd}
	if g.cfg.serves(protocolEvents) {
		r.events = &web.Route{Request: backEnd.Events}
	}

	// Other nodes may ask for a mailbox as soon as this one has joined, and who is
	// homeless can be told only afterwards.
	if err := g.routePolling(ctx); err != nil {
		return err
	}
	if err := g.joinCluster(ctx); err != nil || g.mailboxes == nil {
		return err
	}
	g.onStop(g.mailboxes.Close)
	return g.mailboxes.Start(ctx)
}

func (g *Gateway) routeSockets() {
	r := &g.routes
	packets, signals := peers.New(g.server, g.hub), signal.New(g.server, g.hub)
	if g.cfg.serves(protocolPeers) {
		r.peers = &web.Route{Socket: packets.Socket}
		r.either = r.peers
	}
	if g.cfg.serves(protocolSignal) {
		r.signal = &web.Route{Socket: signals.Socket}
		r.either = r.signal
	}
	if r.peers != nil && r.signal != nil {
		r.either = g.eitherRoute(packets, signals)
	}
}

func (g *Gateway) routePolling(ctx context.Context) (err error) {
	if !g.cfg.serves(protocolPolling) {
		return nil
	}
	g.mailboxes, err = mailbox.New(ctx, mailbox.Options{
		Server: g.server, Hub: g.hub, Store: g.store, Cluster: g.cluster, Verifier: g.verifier, Expiry: g.cfg.Polling.Expiry,
	})
	if err != nil {
		return err
	}
	r, transport := &g.routes, signal.NewHTTP(g.server, g.mailboxes, g.cfg.Polling.Hold)
	if r.signal == nil {
		r.signal = new(web.Route)
	}
	r.signal.Request, r.signal.MaxBody, r.signal.TooBig = transport.Request, transport.MaxBody(), g.server.Limits.PacketChars
	return nil
}

// joinCluster has a connection of its own, so that the store's traffic and the
// topics' do not wait for each other.
func (g *Gateway) joinCluster(ctx context.Context) error {
	if g.cluster == nil {
		return nil
	}
	conn, err := g.cfg.NATS.dial("cluster", g.cluster.DialOptions()...)
	if err == nil {
		err = g.cluster.Start(ctx, conn)
	}
	if err == nil {
		g.onStop(g.cluster.Close)
	}
	return err
}
