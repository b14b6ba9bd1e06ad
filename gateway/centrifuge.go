package gateway

import (
	"context"

	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

const protocolCentrifuge = "centrifuge"

func (g *Gateway) startCentrifuge(context.Context) error {
	if g.cfg.serves(protocolCentrifuge) {
		server := centrifuge.New(g.server, g.hub, g.history(), g.verifier)
		g.routes.centrifuge = &web.Route{Access: web.Anyone, Socket: server.Socket, Request: server.Request}
	}
	return nil
}
