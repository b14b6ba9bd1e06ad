// Package gateway is Signalbox as a library: the server that `signalbox serve`
// runs, with a pub/sub API on the topics that its clients use.
//
// New makes a gateway and Run serves it. Subscribe and Publish work at any
// time, Attach connects a broker through an Engine, and HandleSocket and
// HandleStream mount a program's own endpoints.
package gateway

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/api"
	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/users"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/engines"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Gateway is one node. Its methods are safe for concurrent use.
type Gateway struct {
	pubsub

	// Set by New.
	cfg         Config
	log         *slog.Logger
	verifier    *auth.Verifier // nil when authorisation is off
	certificate *certificate   // nil without TLS
	server      *loop.Server
	router      *web.Router
	hub         *hub.Hub
	storage     storage
	api         *api.Server
	engines     *engines.Set
	cluster     *cluster.Cluster // nil on a single node
	startLoops  func() error     // does nothing after its first call

	// Set by Run before it closes ready.
	store     *store.Store      // nil if nothing needs one
	mailboxes *polling.Registry // nil without polling
	users     *users.Service
	routes    routes
	listeners []Listener
	cleanups  []func()
	since     time.Time // when it became ready

	stopBy time.Time // the end of the drain, once that has begun; only Run uses it

	mounting     sync.Mutex // guards started and, until then, routes.mounted and dependencies
	started      bool
	dependencies []dependency
	ready        chan struct{}

	stopping, stopped atomic.Bool
	defaultEngine     atomic.Pointer[Engine] // nil for the built-in one
}

// New checks cfg and reads the key files that it names. It opens nothing else.
func New(cfg Config) (*Gateway, error) {
	cfg = cfg.withDefaults()
	if err := cfg.check(); err != nil {
		return nil, err
	}
	g := &Gateway{cfg: cfg, log: cfg.Logger, ready: make(chan struct{})}
	origins, err := web.NewOrigins(cfg.AllowOrigins, cfg.AdminHosts, cfg.Seed.PublicURLs...)
	if err != nil {
		return nil, err
	}
	g.server, err = g.newServer()
	if err != nil {
		return nil, err
	}
	g.startLoops = sync.OnceValue(g.server.Start)
	g.storage = newStorage(g.server)
	g.verifier, err = g.newVerifier()
	if err != nil {
		return nil, err
	}
	g.router = web.New(g.server, g.verifier, origins)
	g.engines = engines.New(g.server, func() []shard.Name { return g.hub.Names() })
	g.hub = hub.New(g.server, g.engines.Note)
	g.hub.Engines = g.engines
	g.hub.PresenceTopics, err = cfg.Presence.globs()
	if err != nil {
		return nil, err
	}
	g.api = api.New(g.server, g.hub)
	g.useHistory(cfg.History)
	if cfg.NATS.URL != "" {
		g.cluster = cluster.New(g.server, g.hub, cfg.NATS.Prefix)
		g.hub.Cluster = g.cluster
		g.dependencies = append(g.dependencies, dependency{"NATS", cfg.NATS.probe})
	}
	g.gateway, g.routes.mounted = g, make(map[string]*web.Route)
	return g, nil
}
