// Package gateway is Signalbox as a library: the server that `signalbox serve`
// runs, with a pub/sub API on the topics that its clients use.
//
// New makes a gateway and Run serves it. Subscribe and Publish work at any
// time, Attach connects a broker through an Engine, and HandleSocket and
// HandleStream mount a program's own endpoints.
package gateway

import (
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/cluster"
	"github.com/signalbox-gateway/signalbox/gateway/internal/engines"
	"github.com/signalbox-gateway/signalbox/gateway/internal/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/mailbox"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/web"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Gateway is one node. Its methods are safe for concurrent use.
type Gateway struct {
	pubsub

	// Set by New.
	cfg      Config
	log      *slog.Logger
	verifier *auth.Verifier // nil when authorisation is off
	server   *loop.Server
	front    *web.Front
	hub      *hub.Hub
	engines  *engines.Set
	cluster  *cluster.Cluster // nil on a single node

	// Set by Run before it closes ready.
	store     *store.Store    // nil if nothing needs one
	mailboxes *mailbox.Office // nil without polling
	routes    routes
	listeners []Listener
	cleanups  []func()

	mounting sync.Mutex // guards started and, until then, routes.mounted
	started  bool
	ready    chan struct{}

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
	origins, err := web.NewOrigins(cfg.AllowOrigins, cfg.AdminHosts)
	if err != nil {
		return nil, err
	}
	if g.verifier, err = cfg.Auth.verifier(); err != nil {
		return nil, err
	}
	if g.server, err = g.newServer(); err != nil {
		return nil, err
	}
	g.front = web.New(g.server, g.verifier, origins)
	g.engines = engines.New(g.server, func() []shard.Name { return g.hub.Names() })
	g.hub = hub.New(g.server, g.engines.Note)
	if cfg.NATS.URL != "" {
		g.cluster = cluster.New(g.server, g.hub, cfg.NATS.Prefix)
		g.hub.Cluster = g.cluster
	}
	g.gateway, g.routes.mounted = g, make(map[string]*web.Route)
	return g, nil
}

func (g *Gateway) newServer() (*loop.Server, error) {
	cfg := &g.cfg
	room, err := loop.MaxConnections(cfg.Loops, len(cfg.Listen)+1)
	if err != nil {
		return nil, err
	}
	if cfg.Limits.Connections > room {
		g.log.Warn("--max-connections is lowered to fit the descriptor limit (ulimit -n)", "connections", room)
	}
	if cfg.Limits.Connections > room || cfg.Limits.Connections == 0 {
		cfg.Limits.Connections = room
	}
	tlsConfig, err := newTLSConfig(cfg.TLSCert, cfg.TLSKey, g.log)
	if err != nil {
		return nil, err
	}
	registry := metrics.New()
	return loop.New(loop.Options{
		LoopCount: cfg.Loops, Flush: cfg.Flush, Compression: cfg.Compression,
		TLS: tlsConfig, TrustedProxies: cfg.ProxyProtocol,
		PingInterval: cfg.PingInterval, PongTimeout: cfg.PongTimeout, HeadTimeout: cfg.HeadTimeout,
		Limits: cfg.Limits.define(registry), Metrics: registry, Log: g.log,
	}), nil
}

func (c AuthConfig) verifier() (*auth.Verifier, error) {
	if !c.Enabled {
		return nil, nil
	}
	options := auth.Options{Secret: []byte(c.Secret), Unverified: c.Unverified}
	if c.PublicKey != "" {
		var err error
		if options.PublicKeyPEM, err = textfile.PEM(c.PublicKey); err != nil {
			return nil, fmt.Errorf("--jwt-public-key: %w", err)
		}
	}
	return auth.New(options)
}
