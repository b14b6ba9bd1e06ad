package gateway

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/events"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

func (g *Gateway) routeEvents() {
	streams := events.New(g.server, g.hub, g.history())
	g.api.Handle("/events", streams.Patterns)
	if g.cfg.serves(protocolEvents) {
		g.routes.events = &web.Route{Request: streams.Topics}
	}
}
