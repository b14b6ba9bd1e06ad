// Package web is the HTTP router. It takes each request head from a loop,
// checks its origin and token, and hands it to a route, as a WebSocket
// handshake or as a request that a fasthttp.Server parses and answers.
package web

import (
	"cmp"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Route is what serves one part of the URL space. Any function may be nil.
type Route struct {
	// Socket gets well-formed WebSocket handshakes, on the connection's loop. It must Accept,
	// Reject, Authorise or Await.
	Socket func(Incoming)
	// Request gets all other requests, on a goroutine that may block.
	Request func(*Exchange)
	// Try, if set, is offered a small request first, on the loop, which saves a goroutine and two wake-ups. It must not
	// block or stream a body. If it declines, it must have had no effect, and Request gets the request.
	Try func(*Exchange) (answered bool)
	// WorthTrying, if set, keeps from Try the requests that it would decline, so that they are parsed only once.
	WorthTrying func(Incoming) bool
	// Screen, if set, may refuse a request with one of BodyMethods on the loop, before its body is read.
	Screen func(in Incoming) (status int, err error)
	// BodyMethods is the methods whose body Request reads. Other bodies are discarded.
	BodyMethods []string

	// Access says which clients reach those functions.
	Access Access
	// OpenSockets admits handshakes without a token, for a protocol that sends it in a message.
	OpenSockets bool
	// AnyOrigin lifts Access's check of the origin, for files that hold no data.
	AnyOrigin bool
	// A body of more than MaxBody bytes is refused by TooBig. Without TooBig,
	// the route takes --max-body-bytes.
	MaxBody int
	TooBig  *limit.Limit
}

// Access is a route's rule for admission.
type Access uint8

// The rules. The first three follow --allow-origin and answer CORS.
const (
	// Clients need a valid token when authorisation is on.
	Clients Access = iota
	// Anyone gets in; the route checks tokens itself, if it needs any.
	Anyone
	// Admins need a token with the admin claim.
	Admins
	// Operators is for the admin listener: no token, and no other origin's page.
	Operators
	// Scrapers is Operators under any host name, for monitoring systems.
	Scrapers
)

// Resolver finds the route for a path that is still percent-encoded, and the
// part of the path that is the route's to read. It returns nil for none.
type Resolver func(h *request.Head) (route *Route, rest []byte)

// Router admits requests and passes them to routes. All listeners share one.
type Router struct {
	server   *loop.Server
	verifier *auth.Verifier
	origins  Origins
	http     httpServers

	lastHeader      atomic.Pointer[replyHeader]
	requests        sync.WaitGroup
	credentialsHint sync.Once
	foreignHint     sync.Once

	served, malformed, unauthorised, foreign prometheus.Counter
}

// New returns a router. verifier is nil when authorisation is off.
func New(server *loop.Server, verifier *auth.Verifier, origins Origins) *Router {
	m := server.Metrics
	return &Router{
		server: server, verifier: verifier, origins: origins, http: newHTTPServers(server.Log),
		served:       m.Counter("http_requests_total", "HTTP requests other than WebSocket handshakes."),
		malformed:    m.Refusals("bad_request"),
		unauthorised: m.Refusals("unauthorised"),
		foreign:      m.Refusals("origin"),
	}
}

// Close waits for the requests still being served, after the loops have stopped.
func (r *Router) Close() { r.requests.Wait() }

var (
	notFound = &Route{Access: Anyone, Request: func(x *Exchange) { x.Error(http.StatusNotFound, errNotFound) }}
	// wholeServer is for OPTIONS *, which is answered like any other OPTIONS.
	wholeServer = &Route{Access: Anyone}
)

// Handler returns the function that routes the requests of one listener. With localOnly, it serves no page from
// another machine.
func (r *Router) Handler(resolve Resolver, localOnly bool) loop.Router {
	return func(c *loop.Conn, h *request.Head) {
		in := Incoming{Conn: c, Head: h, router: r, route: wholeServer}
		if string(h.Path) != "*" {
			in.route, in.Path = resolve(h)
			in.route = cmp.Or(in.route, notFound)
		}
		if !h.Upgrade {
			r.served.Inc()
		}
		in.findClient()
		var foreign error
		if localOnly {
			foreign = r.origins.checkLocal(h, in.route)
		}
		switch fault, busy := h.Check(), c.AdmissionError(); {
		case fault != nil:
			r.malformed.Inc()
			in.RejectWith(fault.Status, fault, fault.Header)
		case foreign != nil:
			in.refuseForeign(foreign)
		case busy != nil && isPreflight(h) && !h.HasBody() && in.route.Access < Operators:
			// A page can read the refusal only if its preflight has passed.
			h.Close = true
			in.admit()
		case busy != nil:
			in.Reject(http.StatusServiceUnavailable, busy)
		default:
			in.admit()
		}
	}
}

// dispatch passes an admitted request to its route.
func (in Incoming) dispatch() {
	switch h, route := in.Head, in.route; {
	case route == notFound && (h.Upgrade || h.HasBody()):
		in.Reject(http.StatusNotFound, errNotFound)
	case !h.Upgrade:
		in.exchange()
	case route.Socket == nil:
		in.Reject(http.StatusBadRequest, errNoSocket)
	default:
		route.Socket(in)
	}
}
