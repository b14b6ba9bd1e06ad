package gateway

import (
	"context"
	"errors"
	"net/http"
	"net/http/pprof"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// startAdmin wires the back-end API, health, metrics and profiles.
func (g *Gateway) startAdmin(context.Context) error {
	g.server.Metrics.GaugeVec("build_info", "Always 1, with the version as its label.", "version").WithLabelValues(Version()).Set(1)
	r := &g.routes
	r.api = &web.Route{Access: web.Operators, Request: g.api.Serve, BodyMethods: []string{http.MethodPost}}
	r.tokenAPI = &web.Route{Access: web.Admins, Request: g.api.Serve, BodyMethods: []string{http.MethodPost}}
	r.live = healthRoute(g.liveness)
	r.ready = healthRoute(g.readiness)
	r.metrics = &web.Route{Access: web.Scrapers, Request: web.Standard(promhttp.HandlerFor(g.server.Metrics, promhttp.HandlerOpts{}))}

	profiles := http.NewServeMux()
	profiles.HandleFunc("/debug/pprof/", pprof.Index)
	profiles.HandleFunc("/debug/pprof/profile", pprof.Profile)
	profiles.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	profiles.HandleFunc("/debug/pprof/trace", pprof.Trace)
	r.pprof = &web.Route{Access: web.Operators, Request: web.Standard(profiles), BodyMethods: []string{http.MethodPost}}
	return nil
}

func healthRoute(check func() error) *web.Route {
	return &web.Route{Access: web.Anyone, Request: func(x *web.Exchange) {
		if err := check(); err != nil {
			x.Error(http.StatusServiceUnavailable, err)
		} else {
			x.Response.SetBodyString("ok\n")
		}
	}}
}

// liveWhileWaiting is /healthz of a node that waits at its start. A restart would not end the wait.
var liveWhileWaiting = healthRoute(func() error { return nil })

// unavailableRoute refuses every client with a status after which it tries again.
func unavailableRoute(cause error) *web.Route {
	return &web.Route{
		Access:  web.Anyone,
		Request: func(x *web.Exchange) { x.Error(http.StatusServiceUnavailable, cause) },
		Socket:  func(h web.Handshake) { h.Reject(http.StatusServiceUnavailable, cause) },
	}
}

// liveness says why this node needs a restart.
func (g *Gateway) liveness() error {
	if g.store == nil {
		return nil
	}
	return g.store.NeedsRestart()
}

// readiness says why a balancer should send this node no new clients.
func (g *Gateway) readiness() error {
	switch {
	case g.stopping.Load():
		return errors.New("the gateway is draining")
	case g.cluster != nil && !g.cluster.Connected():
		return errors.New("NATS is unreachable")
	}
	if err := g.verifier.Ready(); err != nil {
		return err
	}
	return g.storeReadiness()
}
