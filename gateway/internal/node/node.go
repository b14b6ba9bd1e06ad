// Package node wires the packages below it into one gateway. New builds what needs no
// port and no store. Run starts the rest, serves, and stops it all again.
package node

import (
	"cmp"
	"crypto/tls"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/api"
	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/users"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth/webhook"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/monitor"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/agreement"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/engines"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/engines/recorder"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
	"github.com/signalbox-gateway/signalbox/gateway/internal/watched"
)

// Node is the parts of a gateway.
type Node struct {
	// New sets these, and they never change.
	Server      *loop.Server
	Hub         *hub.Hub
	Engines     *engines.Set
	Recorder    *recorder.Recorder
	Ready       chan struct{} // closed when the node accepts connections
	cfg         config.Config
	policy      rules.Policy // from cfg
	version     string
	name        string // of this run
	log         *slog.Logger
	certificate *watched.File[tls.Certificate] // nil without TLS
	verifier    *auth.Verifier                 // nil when authorisation is off
	webhook     *webhook.Sender                // nil without --webhook-url
	history     *history.History               // nil if no topic has one
	cluster     *cluster.Cluster               // nil on a single node
	router      *web.Router
	api         *api.Server
	monitor     *monitor.Monitor
	startLoops  func() error // does nothing after its first call

	// The embedding program adds to these before Run.
	Mounted      map[string]*web.Route // by path
	Dependencies []Dependency

	// Run's goroutine writes these while it starts. They are final once Ready is closed.
	Listeners []Listener
	routes    routes
	storage   *storage // nil if nothing needs one
	users     *users.Service
	mailboxes *polling.Registry // nil without polling
	cleanups  []func()
	since     time.Time
	id        uint64               // from the store, if there is one
	agreement *agreement.Agreement // nil without a store

	measured sync.Once // registers the metrics of the first store opened
	draining atomic.Bool

	settingRules sync.Mutex // of a node without a store
	reloadFailed atomic.Int64
}

// New checks the settings, whose defaults are filled in, and reads the key files that they name.
func New(cfg config.Config, version string) (*Node, error) {
	if err := check(&cfg); err != nil {
		return nil, err
	}
	origins, err := web.NewOrigins(cfg.AllowOrigins, cfg.AdminHosts, cfg.Seed.PublicURLs...)
	if err != nil {
		return nil, err
	}
	n := &Node{cfg: cfg, version: version, name: runName(), log: cfg.Logger, Ready: make(chan struct{}), Mounted: map[string]*web.Route{}}
	n.Server, err = n.newServer()
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(n.buildAuth(), n.buildTopics()); err != nil {
		return nil, err
	}
	n.router = web.New(n.Server, n.verifier, origins)
	n.monitor = monitor.New(n.Server.Metrics, n.log)
	n.startLoops = sync.OnceValue(n.Server.Start)
	n.routes.protocols, n.routes.mounted = map[string]*web.Route{}, n.Mounted
	return n, nil
}

// newServer returns the event loops. It lowers the bound on connections to what the process can hold.
func (n *Node) newServer() (*loop.Server, error) {
	cfg := &n.cfg
	maxConnections, err := loop.MaxConnections(cfg.Loops, len(cfg.Listen)+1)
	if err != nil {
		return nil, err
	}
	if cfg.Limits.Connections > maxConnections {
		cfg.Logger.Warn("--max-connections is lowered to fit the descriptor limit (ulimit -n)", "connections", maxConnections)
	}
	if cfg.Limits.Connections > maxConnections || cfg.Limits.Connections == 0 {
		cfg.Limits.Connections = maxConnections
	}
	registry := metrics.New()
	tlsConfig, err := n.openTLS(registry)
	if err != nil {
		return nil, err
	}
	return loop.New(loop.Options{
		LoopCount: cfg.Loops, Flush: cfg.Flush, Compression: cfg.Compression, Balancers: cfg.ProxyProtocol, HTTPProxies: cfg.TrustedProxies,
		PingInterval: cfg.PingInterval, PongTimeout: cfg.PongTimeout, HeadTimeout: cfg.HeadTimeout,
		TLS: tlsConfig, Limits: limit.New(registry, cfg.Limits), Metrics: registry, Log: cfg.Logger,
	}), nil
}

// limit declares the limit that a field of n.cfg sets. A feature's limits are in the metrics only while it is on.
func (n *Node) limit(field *int) *limit.Limit {
	return n.Server.Limits.Declare(flagtag.Of(&n.cfg, field))
}

// Reload reads the TLS certificate, the token keys and the rules for topics again.
func (n *Node) Reload() error {
	err := n.verifier.Reload()
	if n.certificate != nil {
		err = errors.Join(flagtag.Blame("keeping the old TLS certificate", n.certificate.Load()), err)
	}
	return errors.Join(err, n.reloadTopics())
}
