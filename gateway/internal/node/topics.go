package node

import (
	"cmp"
	"context"
	"net/http"

	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/api"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/events"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/peers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/engines"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/engines/recorder"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
	"github.com/signalbox-gateway/signalbox/shard"
)

// buildTopics makes the topic space and its back-end API.
func (n *Node) buildTopics() error {
	cfg := &n.cfg
	n.Engines = engines.New(n.Server, func() []shard.Name { return n.Hub.Names() })
	n.Hub = hub.New(n.Server, n.Engines.Note)
	n.Recorder = recorder.New(n.Server, n.Hub, n.Engines)
	n.Hub.Engines, n.Hub.Verifier = n.Recorder, n.verifier
	if err := n.buildRules(); err != nil {
		return err
	}
	n.history = history.New(n.Server, n.Hub, cfg.History)
	n.Hub.History, n.Hub.OnRules = n.Recorder.Guard(n.history), n.Recorder.Changed
	_ = n.limit(&cfg.History.MaxBytes) // for the metrics; the history enforces it
	if cfg.NATS.URL != "" {
		n.cluster = cluster.New(n.Server, n.Hub, cfg.NATS.Prefix)
		n.Hub.Cluster = n.cluster
	}
	n.api = api.New(n.Server, n.Hub)
	return nil
}

// History returns the history that the hub has behind a guard.
func (n *Node) History() *history.History { return n.history }

// routeTopics wires the protocols that need the topic space alone.
func (n *Node) routeTopics(context.Context) error {
	routes := n.routes.protocols
	packets, signals := peers.New(n.Server, n.Hub), signal.New(n.Server, n.Hub)
	if n.cfg.Serves(protocolPeers) {
		routes[protocolPeers] = n.peersRoute(packets)
		routes[protocolKoshare] = n.peersRoute(peers.NewKoshare(n.Server, n.Hub))
	}
	if n.cfg.Serves(protocolSignal) {
		routes[protocolSignal] = n.socketRoute(signals.Endpoint, func(h web.Incoming, id uint64) loop.Session {
			return signals.Open(h.Conn, id, h.Grant)
		})
	}
	n.routes.detected = cmp.Or(routes[protocolPeers], routes[protocolSignal])
	if n.cfg.Serves(protocolPeers) && n.cfg.Serves(protocolSignal) {
		n.routes.detected = n.socketRoute(n.Server.MessageEndpoint("undecided"), func(h web.Incoming, id uint64) loop.Session {
			return &detector{packets, signals, h.Conn, id, h.Grant, peers.WantsPresence(h)}
		})
	}
	streams := events.New(n.Server, n.Hub)
	n.api.Handle("/events", streams.Patterns)
	if n.cfg.Serves(protocolEvents) {
		routes[protocolEvents] = &web.Route{Request: streams.Topics}
	}
	if n.cfg.Serves(protocolCentrifuge) {
		server := centrifuge.New(n.Server, n.Hub, n.verifier)
		routes[protocolCentrifuge] = &web.Route{Access: web.Anyone, Socket: server.Socket, Request: server.Request}
	}
	return nil
}

func (n *Node) peersRoute(server *peers.Server) *web.Route {
	return n.socketRoute(server.Endpoint, func(h web.Incoming, id uint64) loop.Session {
		return server.Open(h.Conn, id, h.Grant, peers.WantsPresence(h))
	})
}

// socketRoute gives each connection a peer id.
func (n *Node) socketRoute(e *loop.Endpoint, open func(h web.Incoming, id uint64) loop.Session) *web.Route {
	return &web.Route{Socket: func(h web.Incoming) {
		if id, err := n.Hub.IDs.Next(); err != nil {
			h.Reject(http.StatusServiceUnavailable, err)
		} else {
			h.Accept(e, open(h, id))
		}
	}}
}

// routePolling adds signalling over HTTP to the signal route. The mailboxes are yet to be started.
func (n *Node) routePolling(ctx context.Context) (err error) {
	n.mailboxes, err = polling.New(ctx, polling.Options{
		Server: n.Server, Hub: n.Hub, Store: n.storage.Store, Cluster: n.cluster, Verifier: n.verifier, Expiry: n.cfg.Polling.Expiry,
		OnUser: n.users.Polling, Protocol: signal.Polling,
	})
	if err != nil {
		return err
	}
	transport := signal.NewHTTP(n.Server, n.mailboxes, n.cfg.Polling.Hold)
	if n.cluster != nil { // a browser's six connections are shared among the nodes
		transport.Nodes = func() int { return len(n.cluster.Nodes()) }
	}
	route := cmp.Or(n.routes.protocols[protocolSignal], new(web.Route))
	route.Request, route.MaxBody, route.TooBig = transport.Request, transport.MaxBody(), n.Server.Limits.PacketChars
	route.Try, route.WorthTrying = transport.Try, transport.WorthTrying
	route.BodyMethods = []string{http.MethodGet, http.MethodPost} // either may have its parameters in a form
	n.routes.protocols[protocolSignal] = route
	return nil
}

func (n *Node) startMailboxes(ctx context.Context) error {
	n.onStop(n.mailboxes.Close)
	return n.mailboxes.Start(ctx)
}

// startRecorder waits until what engines deliver is stored, so that no client comes before the gap of a restart.
func (n *Node) startRecorder(ctx context.Context) error {
	n.Recorder.Start(n.storage.Store, n.storage.meta)
	n.onStop(n.Recorder.Close)
	n.Recorder.Settle(ctx)
	return nil
}

// joinCluster gives the cluster a NATS connection of its own, so that the store's traffic and the
// topics' do not wait for each other.
func (n *Node) joinCluster(ctx context.Context) error {
	if err := n.cluster.Dial(n.storage.Store); err != nil {
		return err
	}
	n.onStop(n.cluster.Close)
	return n.cluster.Start(ctx, n.storage.meta)
}
