// Package node wires the packages below it into one gateway. New builds what needs no
// port and no store. Run starts the rest, serves, and stops it all again.
package node

import (
	"errors"
	"log/slog"
	"sync"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/api"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/monitor"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// Node is the parts of a gateway that exist before it runs. New sets every field, and
// none changes afterwards.
type Node struct {
	Server *loop.Server
	Topics

	cfg         *Config
	name        string // of this run
	log         *slog.Logger
	certificate *certificate   // nil without TLS
	verifier    *auth.Verifier // nil when authorisation is off
	router      *web.Router
	api         *api.Server
	monitor     *monitor.Monitor
	startLoops  func() error // does nothing after its first call
	measured    sync.Once    // registers the metrics of the first store opened
}

// New checks how the settings fit together, and reads the key files that they name.
func New(cfg Config) (*Node, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	origins, err := web.NewOrigins(cfg.AllowOrigins, cfg.AdminHosts, cfg.Seed.PublicURLs...)
	if err != nil {
		return nil, err
	}
	certificate, err := newCertificate(cfg.TLSCert, cfg.TLSKey, cfg.Logger)
	if err != nil {
		return nil, err
	}
	server, err := newServer(&cfg, certificate)
	if err != nil {
		return nil, err
	}
	verifier, err := newVerifier(&cfg, server)
	if err != nil {
		return nil, err
	}
	topics, err := newTopics(&cfg, server)
	if err != nil {
		return nil, err
	}
	return &Node{
		Server: server, Topics: topics, cfg: &cfg, name: runName(), log: cfg.Logger, certificate: certificate, verifier: verifier,
		router:     web.New(server, verifier, origins),
		api:        newAPI(server, topics),
		monitor:    monitor.New(server.Metrics, server.Log),
		startLoops: sync.OnceValue(server.Start),
	}, nil
}

// newServer returns the event loops. It lowers cfg's bound on connections to what the process can hold.
func newServer(cfg *Config, certificate *certificate) (*loop.Server, error) {
	maxConnections, err := loop.MaxConnections(cfg.Loop.LoopCount, len(cfg.Listen)+1)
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
	if certificate != nil {
		registry.GaugeFunc("tls_certificate_expiry_timestamp_seconds", "When the TLS certificate expires, in Unix time.",
			func() int64 { return certificate.current().Leaf.NotAfter.Unix() })
	}
	options := cfg.Loop
	options.TLS, options.Limits = certificate.tlsConfig(), limit.New(registry, cfg.Limits)
	options.Metrics, options.Log = registry, cfg.Logger
	return loop.New(options), nil
}

// limit declares the limit that a field of n.cfg sets. A feature's limits are in the metrics only while it is on.
func (n *Node) limit(field *int) *limit.Limit {
	return n.Server.Limits.Declare(flagtag.Of(n.cfg, field))
}

// Reload reads the TLS certificate and the token keys again.
func (n *Node) Reload() error {
	return errors.Join(n.certificate.reload(), n.verifier.Reload())
}
