package gateway

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

func (g *Gateway) newServer() (*loop.Server, error) {
	cfg := &g.cfg
	maxConnections, err := loop.MaxConnections(cfg.Loops, len(cfg.Listen)+1)
	if err != nil {
		return nil, err
	}
	if cfg.Limits.Connections > maxConnections {
		g.log.Warn("--max-connections is lowered to fit the descriptor limit (ulimit -n)", "connections", maxConnections)
	}
	if cfg.Limits.Connections > maxConnections || cfg.Limits.Connections == 0 {
		cfg.Limits.Connections = maxConnections
	}
	g.certificate, err = newCertificate(cfg.TLSCert, cfg.TLSKey, g.log)
	if err != nil {
		return nil, err
	}
	registry := metrics.New()
	if g.certificate != nil {
		registry.GaugeFunc("tls_certificate_expiry_timestamp_seconds", "When the TLS certificate expires, in Unix time.",
			func() int64 { return g.certificate.current().Leaf.NotAfter.Unix() })
	}
	return loop.New(loop.Options{
		LoopCount: cfg.Loops, Flush: cfg.Flush, Compression: cfg.Compression,
		TLS: g.certificate.tlsConfig(), Balancers: cfg.ProxyProtocol, HTTPProxies: cfg.TrustedProxies,
		PingInterval: cfg.PingInterval, PongTimeout: cfg.PongTimeout, HeadTimeout: cfg.HeadTimeout,
		Limits: cfg.Limits.define(registry), Metrics: registry, Log: g.log,
	}), nil
}
