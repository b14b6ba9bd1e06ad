package gateway

import (
	"net/http"

	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/peers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

func (g *Gateway) routeSockets() {
	r := &g.routes
	packets, signals := peers.New(g.server, g.hub), signal.New(g.server, g.hub)
	if g.cfg.serves(protocolPeers) {
		r.peers = g.socketRoute(packets.Endpoint, func(h web.Handshake, id uint64) loop.Session {
			return packets.Open(h.Conn, id, h.Grant, peers.WantsPresence(h))
		})
		koshare := peers.NewKoshare(g.server, g.hub)
		r.koshare = g.socketRoute(koshare.Endpoint, func(h web.Handshake, id uint64) loop.Session {
			return koshare.Open(h.Conn, id, h.Grant, peers.WantsPresence(h))
		})
		r.detected = r.peers
	}
	if g.cfg.serves(protocolSignal) {
		r.signal = g.socketRoute(signals.Endpoint, func(h web.Handshake, id uint64) loop.Session {
			return signals.Open(h.Conn, id, h.Grant)
		})
		r.detected = r.signal
	}
	if r.peers != nil && r.signal != nil {
		r.detected = g.socketRoute(g.server.MessageEndpoint("undecided"), func(h web.Handshake, id uint64) loop.Session {
			return &detector{packets, signals, h.Conn, id, h.Grant, peers.WantsPresence(h)}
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
