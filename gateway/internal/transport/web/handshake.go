package web

import (
	"net/http"

	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Handshake is a request to open a WebSocket. Its bytes are gone when the
// route's Socket function returns.
type Handshake struct {
	Conn *loop.Conn
	Head *request.Head
	// Path is the route's part of the path, still percent-encoded.
	Path []byte
	// Grant is the token's, if the route's Access asked for one.
	Grant *auth.Grant

	router *Router
}

func (r *Router) handshake(c *loop.Conn, h *request.Head, route *Route, rest []byte, a admission) {
	switch {
	case a.err != nil:
		c.Reject(a.status, a.err)
	case route == notFound:
		c.Reject(http.StatusNotFound, errNotFound)
	case route.Socket == nil:
		c.Reject(http.StatusBadRequest, errNoSocket)
	default:
		route.Socket(Handshake{Conn: c, Head: h, Path: rest, Grant: a.grant, router: r})
	}
}

// Query returns a parameter of the URL.
func (h Handshake) Query(name string) (value string, found bool) { return Query(h.Head.Query, name) }

// Token returns the bearer token, or "".
func (h Handshake) Token() string { return h.router.Auth.Token(h.Head) }

// Accept opens the socket for session, until the grant expires. If the
// handshake is faulty it reports false, and the session is never called.
func (h Handshake) Accept(e *loop.Endpoint, session loop.Session) bool {
	if !h.Conn.Upgrade(h.Head) {
		return false
	}
	h.Conn.Adopt(e, session)
	h.router.Auth.Adopted(h.Conn, h.Grant)
	return true
}

// Reject answers with an error and closes.
func (h Handshake) Reject(status int, cause error) { h.Conn.Reject(status, cause) }
