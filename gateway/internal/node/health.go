package node

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/console"
)

// health answers /healthz, /readyz and the dashboard.
type health struct {
	*Node
	storage  *storage // nil if nothing needs one
	draining *atomic.Bool
}

// liveness says why this node needs a restart.
func (h health) liveness() error {
	if h.storage == nil {
		return nil
	}
	return h.storage.NeedsRestart()
}

// readiness says why a balancer should send this node no new clients.
func (h health) readiness() error {
	switch {
	case h.draining.Load():
		return errors.New("the gateway is draining")
	case h.cluster != nil && !h.cluster.Connected():
		return errors.New("NATS is unreachable")
	}
	if err := h.verifier.Ready(); err != nil {
		return err
	}
	return h.storeReadiness()
}

// storeReadiness says why the store or NATS keeps this node from serving. It is not for event loops.
func (h health) storeReadiness() error {
	if h.storage == nil {
		return nil
	}
	return h.storage.Ready()
}

// parts is the dashboard's list of nodes and services.
func (h health) parts() console.Health {
	services := []console.Part{h.natsPart()}
	for _, engine := range h.Engines.States() {
		services = append(services, console.Part{Name: engine.Name, Detail: "attached engine", Problem: problem(engine.Err)})
	}
	return console.Health{Nodes: h.nodeParts(), Services: services}
}

func (h health) natsPart() console.Part {
	switch {
	case h.storage == nil:
		return console.Part{Name: "NATS", Detail: "not needed"}
	case h.cluster == nil:
		return console.Part{Name: "NATS", Detail: "embedded", Problem: problem(h.storeReadiness())}
	case h.cluster.Connected():
		return console.Part{Name: "NATS", Detail: "connected", Problem: problem(h.storeReadiness())}
	}
	return console.Part{Name: "NATS", Problem: "unreachable"}
}

func (h health) nodeParts() []console.Part {
	if h.cluster == nil {
		return []console.Part{{Name: "This node", Detail: "not in a cluster", Problem: problem(h.readiness())}}
	}
	parts := []console.Part{}
	for _, node := range h.cluster.Nodes() {
		part := console.Part{Name: node.Name, Detail: fmt.Sprintf("connections: %d", node.Connections)}
		switch {
		case node.Self:
			part.Name, part.Problem = node.Name+" (this node)", problem(h.readiness())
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
