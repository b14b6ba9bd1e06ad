package gateway

import (
	"context"
	"net/http"

	"github.com/signalbox-gateway/signalbox/gateway/internal/api"
	"github.com/signalbox-gateway/signalbox/gateway/internal/loop"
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
		r.peers = g.socketRoute(packets.Endpoint, func(h web.Handshake, id uint64) loop.Session {
			return packets.Open(h.Conn, id, h.Grant, peers.WantsPresence(h))
		})
		r.either = r.peers
	}
	if g.cfg.serves(protocolSignal) {
		r.signal = g.socketRoute(signals.Endpoint, func(h web.Handshake, id uint64) loop.Session {
			return signals.Open(h.Conn, id, h.Grant)
		})
		r.either = r.signal
	}
	if r.peers != nil && r.signal != nil {
		r.either = g.socketRoute(g.server.MessageEndpoint("undecided"), func(h web.Handshake, id uint64) loop.Session {
			return &undecided{packets, signals, h.Conn, id, h.Grant, peers.WantsPresence(h)}
		})
	}
}

// socketRoute gives each connection a peer id.
func (g *Gateway) socketRoute(e *loop.Endpoint, open func(h web.Handshake, id uint64) loop.Session) *web.Route {
	return &web.Route{Socket: func(h web.Handshake) {
		if id, err := g.hub.IDs.Next(); err != nil {
			h.Reject(http.StatusServiceUnavailable, err)
		} else {
			h.Accept(e, open(h, id))
		}
	}}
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
