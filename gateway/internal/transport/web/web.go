// Package web is the HTTP router. It takes each request head from a loop,
// checks its origin and token, and hands it to a route, as a WebSocket
// handshake or as a fasthttp request.
package web

import (
	"errors"
	"net/http"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Route is what serves one part of the URL space. Either function may be nil.
type Route struct {
	// Socket gets WebSocket handshakes, on the connection's loop. It must Accept or Reject.
	Socket func(Handshake)
	// Request gets all other requests, body and all, on a goroutine that may block.
	Request func(*Exchange)

	// Access says which clients reach those functions.
	Access Access
	// OpenSockets admits handshakes without a token, for a protocol that sends it in a message.
	OpenSockets bool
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
	// Auth may be replaced before the loops start.
	Auth Authenticator

	server  *loop.Server
	origins Origins

	requests sync.WaitGroup

	served, unauthorised, foreign prometheus.Counter
}

// New returns a router. verifier is nil when authorisation is off.
func New(server *loop.Server, verifier *auth.Verifier, origins Origins) *Router {
	m := server.Metrics
	return &Router{
		Auth: bearerAuth{verifier}, server: server, origins: origins,
		served:       m.Counter("http_requests_total", "HTTP requests other than WebSocket handshakes."),
		unauthorised: m.Refusals("unauthorised"),
		foreign:      m.Refusals("origin"),
	}
}

// Close waits for the requests still being served, after the loops have stopped.
func (r *Router) Close() { r.requests.Wait() }

var (
	errNotFound   = errors.New("nothing is served at this path")
	errNoSocket   = errors.New("this path does not take WebSocket connections")
	errSocketOnly = errors.New("this path takes WebSocket connections only")
	errNotAdmin   = errors.New("this path needs a token with the admin claim, and --enable-jwt-auth")

	notFound = &Route{Access: Anyone, Request: func(x *Exchange) { x.Error(http.StatusNotFound, errNotFound) }}
)

// Handler returns the function that routes the requests of one listener.
func (r *Router) Handler(resolve Resolver) loop.Router {
	return func(c *loop.Conn, h *request.Head) {
		route, rest := resolve(h)
		if route == nil {
			route = notFound
		}
		r.admit(c, h, route, rest)
	}
}

// dispatch passes a request to its route, or refuses it as the admission says.
func (r *Router) dispatch(c *loop.Conn, h *request.Head, route *Route, rest []byte, a admission) {
	if h.Upgrade {
		r.handshake(c, h, route, rest, a)
	} else {
		r.exchange(c, h, route, rest, a)
	}
}
