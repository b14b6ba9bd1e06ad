package gateway

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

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
		TLS: tlsConfig, TrustedProxies: cfg.ProxyProtocol, HTTPProxies: cfg.TrustedProxies,
		PingInterval: cfg.PingInterval, PongTimeout: cfg.PongTimeout, HeadTimeout: cfg.HeadTimeout,
		Limits: cfg.Limits.define(registry), Metrics: registry, Log: g.log,
	}), nil
}
