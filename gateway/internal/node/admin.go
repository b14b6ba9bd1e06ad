package node

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/console"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// routeAdmin wires the pages, the back-end API, health, metrics and profiles.
func (n *Node) routeAdmin() {
	r := &n.routes
	dashboard := &console.Dashboard{Metrics: n.Server.Metrics, Tap: &n.Hub.Tap, Health: n.healthParts}
	n.onStop(dashboard.StopSampling)
	r.dashboard = dashboard.Route()
	if !n.cfg.NoPlayground {
		r.playground = console.Playground(console.Setup{Protocols: n.cfg.Protocols, Tokens: n.verifier != nil})
	}

	n.Server.Metrics.GaugeVec("build_info", "Always 1, with the version as its label.", "version").WithLabelValues(n.version).Set(1)
	r.api = &web.Route{Access: web.Operators, Request: n.api.Serve, BodyMethods: []string{http.MethodPost}}
	r.tokenAPI = &web.Route{Access: web.Admins, Request: n.api.Serve, BodyMethods: []string{http.MethodPost}}
	r.live = healthRoute(n.liveness)
	r.ready = healthRoute(n.readiness)
	r.metrics = &web.Route{Access: web.Scrapers, Request: web.Standard(promhttp.HandlerFor(n.Server.Metrics, promhttp.HandlerOpts{}))}
	r.pprof = &web.Route{Access: web.Operators, Request: web.Standard(profiles()), BodyMethods: []string{http.MethodPost}}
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
		Socket:  func(h web.Incoming) { h.Reject(http.StatusServiceUnavailable, cause) },
	}
}
