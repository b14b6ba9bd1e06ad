package gateway

import (
	"context"

	"github.com/signalbox-gateway/signalbox/gateway/internal/console"
)

// startConsole wires the playground and the dashboard.
func (g *Gateway) startConsole(context.Context) error {
	if !g.cfg.NoPlayground {
		g.routes.playground = console.Playground(console.Setup{Protocols: g.cfg.Protocols, Tokens: g.verifier != nil})
	}
	dashboard := console.NewDashboard(console.Sources{Metrics: g.server.Metrics, Tap: &g.hub.Tap, Health: g.health})
	g.routes.dashboard = dashboard.Route()
	g.onStop(dashboard.Rest)
	return nil
}

// health is the dashboard's list of nodes and services.
func (g *Gateway) health() console.Health {
	nats := console.Part{Name: "NATS", Detail: "embedded"}
	if g.store == nil {
		nats.Detail = "not needed by the protocols that are on"
	}
	self := console.Part{Name: "This node", Detail: g.listeners[0].Addr, Problem: problem(g.readiness())}
	return console.Health{Nodes: []console.Part{self}, Services: []console.Part{nats}}
}

func problem(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}
