package gateway

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// AddProtocol gives a protocol what package node gives the built-in ones, and routes path to it.
func (g *Gateway) AddProtocol(path string, newRoute func(*loop.Server, *hub.Hub) *web.Route) {
	g.node.Mounted[path] = newRoute(g.node.Server, g.node.Hub)
}
