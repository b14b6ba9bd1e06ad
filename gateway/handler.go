package gateway

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// OpenFunc is called for each new connection of a mounted path, with the
// request that opened it, and returns what handles the connection from then on.
//
// It and the Handler's functions run on the connection's event loop, so they
// must not block: slow work belongs on a goroutine, which may use the Client.
// A panic closes that connection only.
type OpenFunc func(client *Client, request *http.Request) Handler

// Handler is one connection's callbacks. Either may be nil.
type Handler struct {
	// Message gets each WebSocket message. data is only valid during the call.
	Message func(data []byte, binary bool)
	// Close is called once, after the client's subscriptions have ended.
	Close func()
}

// HandleSocket serves WebSockets at exactly path, ahead of the built-in routes.
// Origins, tokens and limits apply as they do to those. It must be called
// before Run.
func (g *Gateway) HandleSocket(path string, open OpenFunc) error {
	endpoint := g.server.MessageEndpoint("handler")
	return g.mount(path, func(route *web.Route) {
		route.Socket = func(h web.Handshake) {
			request, err := web.StandardRequest(h.Head.Raw)
			if err != nil {
				h.Reject(http.StatusBadRequest, err)
				return
			}
			if c := g.newClient(h.Conn, hub.TextSocket, h.Grant); h.Accept(endpoint, (*clientSession)(c)) {
				c.open(open, request)
			}
		}
	})
}

// HandleStream is HandleSocket for server-sent events. A path can have both.
func (g *Gateway) HandleStream(path string, open OpenFunc) error {
	endpoint := web.StreamEndpoint(g.server, "handler")
	return g.mount(path, func(route *web.Route) {
		route.Request = func(x *web.Exchange) {
			request, err := web.StandardRequest(x.Head())
			if err != nil {
				x.Error(http.StatusBadRequest, err)
			} else if x.Allow(http.MethodGet) {
				x.Stream(endpoint, func(conn *loop.Conn) loop.Session {
					c := g.newClient(conn, hub.TextStream, x.Grant)
					c.open(open, request)
					return (*clientSession)(c)
				})
			}
		}
	})
}

func (g *Gateway) mount(path string, fill func(*web.Route)) error {
	g.mounting.Lock()
	defer g.mounting.Unlock()
	switch {
	case g.started:
		return errors.New("handlers must be mounted before Run")
	case !strings.HasPrefix(path, "/") || strings.ContainsAny(path, "? "):
		return fmt.Errorf("%q is not a path such as /chat", path)
	}
	if g.routes.mounted[path] == nil {
		g.routes.mounted[path] = new(web.Route)
	}
	fill(g.routes.mounted[path])
	return nil
}
