package node

import (
	"bytes"
	"cmp"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// routes is the URL space. A route is nil if its protocol is off. It is filled
// while the gateway starts, and only read afterwards.
type routes struct {
	// waiting stands in for all others, if the loops had to start before those are filled.
	waiting atomic.Pointer[web.Route]

	// protocols is by the name in --listen or --protocols. Polling is part of the signal route.
	protocols map[string]*web.Route
	// detected is for a WebSocket to /, whose first message picks the protocol.
	detected *web.Route
	// mounted is the embedding program's, by path.
	mounted map[string]*web.Route

	// playground serves / and /console/... in public, dashboard on the admin listener.
	playground, dashboard *web.Route
	// api serves /api/... on the admin listener, tokenAPI in public.
	api, tokenAPI  *web.Route
	live, ready    *web.Route
	metrics, pprof *web.Route
}

func (r *routes) resolver(protocol string) web.Resolver {
	serving, hasHealth := map[string]web.Resolver{"": r.public, listenerAdmin: r.admin, listenerMetrics: r.monitoring}[protocol]
	if !hasHealth { // the listener serves one protocol, at every path
		serving = func(h *request.Head) (*web.Route, []byte) { return r.protocols[protocol], h.Path }
	}
	return func(h *request.Head) (*web.Route, []byte) {
		switch waiting := r.waiting.Load(); {
		case waiting == nil:
			return serving(h)
		case hasHealth && isLiveness(request.NormalPath(h.Path)):
			return liveWhileWaiting, nil
		default:
			return waiting, nil
		}
	}
}

func (r *routes) public(h *request.Head) (*web.Route, []byte) {
	if route := r.mounted[string(h.Path)]; route != nil {
		return route, nil
	}
	path := request.NormalPath(h.Path)
	if route := r.mounted[string(path)]; route != nil {
		return route, nil
	}
	switch name := bytes.TrimSuffix(path, []byte("/")); string(name) {
	case "":
		return r.root(h), path
	case "/peers", "/koshare", "/seed", "/events":
		return r.protocols[string(name[1:])], nil
	case "/signal":
		return r.protocols[protocolSignal], path
	case "/connection/websocket":
		return r.protocols[protocolCentrifuge], nil
	case "/emulation":
		return r.protocols[protocolCentrifuge], path
	case "/healthz":
		return r.live, nil
	case "/readyz":
		return r.ready, nil
	}
	if rest, ok := under(path, "/icepeak"); ok {
		return r.protocols[protocolIcepeak], rest
	}
	if bytes.HasSuffix(path, []byte("/admin-ajax.php")) {
		return r.protocols[protocolSignal], path
	}
	if rest, ok := under(path, "/api"); ok {
		return r.tokenAPI, rest
	}
	if _, ok := under(path, "/connection"); ok {
		return r.protocols[protocolCentrifuge], path
	}
	if _, ok := under(path, "/console"); ok {
		return allowScriptOrigins(r.playground, path), path
	}
	return nil, nil
}

func (r *routes) root(h *request.Head) *web.Route {
	has := func(name string) bool {
		_, found := web.Query(h.Query, name)
		return found
	}
	switch {
	case !h.Upgrade:
		return r.playground
	case has("method"):
		return r.protocols[protocolIcepeak]
	case has("queues") || has("forwarding"):
		return r.protocols[protocolSeed]
	}
	return r.detected
}

func (r *routes) admin(h *request.Head) (*web.Route, []byte) {
	path := request.NormalPath(h.Path)
	if route := r.health(path); route != nil {
		return route, nil
	}
	if string(path) == "/metrics" {
		return r.metrics, nil
	}
	if rest, ok := under(path, "/api"); ok {
		return r.api, rest
	}
	if _, ok := under(path, "/debug/pprof"); ok {
		return r.pprof, nil
	}
	return allowScriptOrigins(r.dashboard, path), path
}

// monitoring resolves paths on a metrics listener. As in Icepeak, every path but the health routes serves the metrics.
func (r *routes) monitoring(h *request.Head) (*web.Route, []byte) {
	return cmp.Or(r.health(request.NormalPath(h.Path)), r.metrics), nil
}

func (r *routes) health(path []byte) *web.Route {
	switch {
	case isLiveness(path):
		return r.live
	case string(path) == "/readyz":
		return r.ready
	}
	return nil
}

func isLiveness(path []byte) bool {
	return string(path) == "/healthz" || string(path) == "/healthcheck"
}

// allowScriptOrigins lets any origin load a page's scripts. A browser sends Origin when it loads a module, and behind a
// proxy that rewrites Host, the page's own origin would be refused as foreign.
func allowScriptOrigins(page *web.Route, path []byte) *web.Route {
	if page == nil || !bytes.HasSuffix(path, []byte(".js")) {
		return page
	}
	script := *page
	script.AnyOrigin = true
	return &script
}

// under reports whether path is prefix or lies below it.
func under(path []byte, prefix string) (rest []byte, ok bool) {
	rest, ok = bytes.CutPrefix(path, []byte(prefix))
	return rest, ok && (len(rest) == 0 || rest[0] == '/')
}
