package gateway

import (
	"context"
	"fmt"

	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/console"
)

// startConsole wires the playground and the dashboard.
func (g *Gateway) startConsole(context.Context) error {
	if !g.cfg.NoPlayground {
		g.routes.playground = console.Playground(console.Setup{Protocols: g.cfg.Protocols, Tokens: g.verifier != nil})
	}
	dashboard := console.NewDashboard(console.Sources{Metrics: g.server.Metrics, Tap: &g.hub.Tap, Health: g.health})
	g.routes.dashboard = dashboard.Route()
	g.onStop(dashboard.StopSampling)
	return nil
}

// health is the dashboard's list of nodes and services.
func (g *Gateway) health() console.Health {
	services := []console.Part{g.natsPart()}
	for _, engine := range g.engines.States() {
		services = append(services, console.Part{Name: engine.Name, Detail: "attached engine", Problem: problem(engine.Err)})
	}
	return console.Health{Nodes: g.nodeParts(), Services: services}
}

func (g *Gateway) natsPart() console.Part {
	switch {
	case g.store == nil:
		return console.Part{Name: "NATS", Detail: "not needed"}
	case g.cluster == nil:
		return console.Part{Name: "NATS", Detail: "embedded", Problem: problem(g.storeReadiness())}
	case g.cluster.Connected():
		return console.Part{Name: "NATS", Detail: "connected", Problem: problem(g.storeReadiness())}
	}
	return console.Part{Name: "NATS", Problem: "unreachable"}
}

func (g *Gateway) nodeParts() []console.Part {
	if g.cluster == nil {
		return []console.Part{{Name: "This node", Detail: "not in a cluster", Problem: problem(g.readiness())}}
	}
	parts := []console.Part{}
	for _, node := range g.cluster.Nodes() {
		part := console.Part{Name: node.Name, Detail: fmt.Sprintf("connections: %d", node.Connections)}
		switch {
		case node.Self:
			part.Name, part.Problem = node.Name+" (this node)", problem(g.readiness())
		case node.Draining:
			part.Problem = "draining, " + part.Detail
		}
		parts = append(parts, part)
	}
	return parts
}

func problem(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}
