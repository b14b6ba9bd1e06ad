package node

import (
	"errors"
	"fmt"

	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/console"
)

// liveness says why this node needs a restart.
func (n *Node) liveness() error {
	if n.storage == nil {
		return nil
	}
	return n.storage.NeedsRestart()
}

// readiness says why a balancer should send this node no new clients.
func (n *Node) readiness() error {
	switch {
	case n.draining.Load():
		return errors.New("the gateway is draining")
	case n.cluster != nil && !n.cluster.Connected():
		return errors.New("NATS is unreachable")
	}
	if err := n.verifier.Ready(); err != nil || n.storage == nil {
		return err
	}
	return n.storage.Ready()
}

// healthParts is the dashboard's list of nodes and services.
func (n *Node) healthParts() console.Health {
	services := []console.Part{n.natsPart()}
	for _, engine := range n.Engines.States() {
		services = append(services, console.Part{Name: engine.Name, Detail: "attached engine", Problem: problem(engine.Err)})
	}
	return console.Health{Nodes: n.nodeParts(), Services: services}
}

func (n *Node) natsPart() console.Part {
	switch {
	case n.storage == nil:
		return console.Part{Name: "NATS", Detail: "not needed"}
	case n.cluster == nil:
		return console.Part{Name: "NATS", Detail: "embedded", Problem: problem(n.storage.Ready())}
	case n.cluster.Connected():
		return console.Part{Name: "NATS", Detail: "connected", Problem: problem(n.storage.Ready())}
	}
	return console.Part{Name: "NATS", Problem: "unreachable"}
}

func (n *Node) nodeParts() []console.Part {
	if n.cluster == nil {
		return []console.Part{{Name: "This node", Detail: "not in a cluster", Problem: problem(n.readiness())}}
	}
	parts := []console.Part{}
	for _, node := range n.cluster.Nodes() {
		part := console.Part{Name: node.Name, Detail: fmt.Sprintf("connections: %d", node.Connections)}
		switch {
		case node.Self:
			part.Name, part.Problem = node.Name+" (this node)", problem(n.readiness())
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
