package node

import (
	"context"
	"fmt"
	"net/http"

	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/api"
	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/users"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/events"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/peers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/protocol/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/engines"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
	"github.com/signalbox-gateway/signalbox/shard"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// Topics is the topic space.
type Topics struct {
	Hub     *hub.Hub
	Engines *engines.Set
	History *history.History // nil if no topic has one
	cluster *cluster.Cluster // nil on a single node
}

func newTopics(cfg *Config, server *loop.Server) (Topics, error) {
	stored, err := glob.NewList(cfg.History.Topics)
	if err != nil {
		return Topics{}, fmt.Errorf("--history: %w", err)
	}
	present, err := glob.NewList(cfg.Presence.Topics)
	if err != nil {
		return Topics{}, fmt.Errorf("--presence: %w", err)
	}
	var t Topics
	t.Engines = engines.New(server, func() []shard.Name { return t.Hub.Names() })
	t.Hub = hub.New(server, t.Engines.Note)
	t.Hub.Engines, t.Hub.PresenceTopics = t.Engines, present
	if c := cfg.History; !stored.Empty() {
		t.History = history.New(server, t.Hub, stored, history.Retention{Size: c.Size, TTL: c.TTL, MaxBytes: c.MaxBytes})
		t.Hub.History = t.History
	}
	if cfg.NATS.URL != "" {
		t.cluster = cluster.New(server, t.Hub, cfg.NATS.Prefix)
		t.Hub.Cluster = t.cluster
	}
	return t, nil
}

func newAPI(server *loop.Server, t Topics) *api.Server {
	backEnd := api.New(server, t.Hub)
	backEnd.Handle("/history/NAME", backEnd.History)
	return backEnd
}

// startTopics takes the node's peer ids and its history from the store.
func (n *Node) startTopics(ctx context.Context, s *storage) error {
	member := s.meta.Join()
	allocateID := func() (uint64, error) {
		ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
		defer cancel()
		return member.AllocateID(ctx)
	}
	first, err := allocateID()
	if err != nil {
		return err
	}
	n.Hub.IDs.Use(first, allocateID)
	if n.cluster != nil {
		n.cluster.SetID(first)
	}
	if n.History == nil {
		return nil
	}
	return n.History.Start(ctx, s.Store)
}

// routeTopics wires the protocols that need the topic space alone.
func (n *Node) routeTopics(r *routes) {
	packets, signals := peers.New(n.Server, n.Hub), signal.New(n.Server, n.Hub)
	if n.cfg.serves(protocolPeers) {
		r.peers = n.peersRoute(packets)
		r.koshare = n.peersRoute(peers.NewKoshare(n.Server, n.Hub))
		r.detected = r.peers
	}
	if n.cfg.serves(protocolSignal) {
		r.signal = n.socketRoute(signals.Endpoint, func(h web.Handshake, id uint64) loop.Session {
			return signals.Open(h.Conn, id, h.Grant)
		})
		r.detected = r.signal
	}
	if r.peers != nil && r.signal != nil {
		r.detected = n.socketRoute(n.Server.MessageEndpoint("undecided"), func(h web.Handshake, id uint64) loop.Session {
			return &detector{packets, signals, h.Conn, id, h.Grant, peers.WantsPresence(h)}
		})
	}
	streams := events.New(n.Server, n.Hub, n.History)
	n.api.Handle("/events", streams.Patterns)
	if n.cfg.serves(protocolEvents) {
		r.events = &web.Route{Request: streams.Topics}
	}
	if n.cfg.serves(protocolCentrifuge) {
		server := centrifuge.New(n.Server, n.Hub, n.History, n.verifier)
		r.centrifuge = &web.Route{Access: web.Anyone, Socket: server.Socket, Request: server.Request}
	}
}

func (n *Node) peersRoute(server *peers.Server) *web.Route {
	return n.socketRoute(server.Endpoint, func(h web.Handshake, id uint64) loop.Session {
		return server.Open(h.Conn, id, h.Grant, peers.WantsPresence(h))
	})
}

// socketRoute gives each connection a peer id.
func (n *Node) socketRoute(e *loop.Endpoint, open func(h web.Handshake, id uint64) loop.Session) *web.Route {
	return &web.Route{Socket: func(h web.Handshake) {
		if id, err := n.Hub.IDs.Next(); err != nil {
			h.Reject(http.StatusServiceUnavailable, err)
		} else {
			h.Accept(e, open(h, id))
		}
	}}
}

// routePolling adds signalling over HTTP to the signal route. The mailboxes are yet to be started.
func (n *Node) routePolling(ctx context.Context, r *routes, s *storage, users *users.Service) (*polling.Registry, error) {
	mailboxes, err := polling.New(ctx, polling.Options{
		Server: n.Server, Hub: n.Hub, Store: s.Store, Cluster: n.cluster, Verifier: n.verifier, Expiry: n.cfg.Polling.Expiry,
		OnUser: users.Polling, Protocol: signal.Polling,
	})
	if err != nil {
		return nil, err
	}
	transport := signal.NewHTTP(n.Server, mailboxes, n.cfg.Polling.Hold)
	if n.cluster != nil { // a browser's six connections are shared among the nodes
		transport.Nodes = func() int { return len(n.cluster.Nodes()) }
	}
	if r.signal == nil {
		r.signal = new(web.Route)
	}
	r.signal.Request, r.signal.MaxBody, r.signal.TooBig = transport.Request, transport.MaxBody(), n.Server.Limits.PacketChars
	r.signal.BodyMethods = []string{http.MethodGet, http.MethodPost} // either may have its parameters in a form
	return mailboxes, nil
}

// joinCluster gives the cluster a NATS connection of its own, so that the store's traffic and the
// topics' do not wait for each other.
func (n *Node) joinCluster(ctx context.Context, r *running) error {
	if err := n.cluster.Dial(ctx, r.storage.Store); err != nil {
		return err
	}
	r.onStop(n.cluster.Close)
	return n.cluster.Start(ctx, r.storage.meta)
}
