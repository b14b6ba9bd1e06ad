package gateway

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/codec/request"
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

// SocketOptions configures a path's WebSockets. The zero value is what HandleSocket uses.
type SocketOptions struct {
	// Admit, if set, decides about each handshake before it is answered.
	Admit AdmitFunc
	// Subprotocols is those that the handler speaks, its favourite first. A client
	// that offers none of them gets none.
	Subprotocols []string
	// MaxMessageBytes, unless it is 0, bounds a client's message in place of
	// Limits.PacketChars. A larger one closes the connection with 1009.
	MaxMessageBytes int
}

// StreamOptions configures a path's event streams.
type StreamOptions struct {
	// Admit, if set, decides about each request before it is answered.
	Admit AdmitFunc
}

// maxMessageBytes is the largest SocketOptions.MaxMessageBytes. It keeps a message within the offsets of a loop's
// buffers.
const maxMessageBytes = 1 << 30

func (o SocketOptions) check() error {
	if o.MaxMessageBytes < 0 || o.MaxMessageBytes > maxMessageBytes {
		return fmt.Errorf("MaxMessageBytes must be from 0 to %d, not %d", maxMessageBytes, o.MaxMessageBytes)
	}
	for _, name := range o.Subprotocols {
		if !request.IsToken([]byte(name)) {
			return fmt.Errorf("%q cannot be the name of a subprotocol", name)
		}
	}
	return nil
}

// HandleSocket serves WebSockets at exactly path, ahead of the built-in routes.
// Origins, tokens and limits apply as they do to those. It must be called
// before Run.
func (g *Gateway) HandleSocket(path string, open OpenFunc) error {
	return g.HandleSocketWith(path, SocketOptions{}, open)
}

// HandleSocketWith is HandleSocket with options.
func (g *Gateway) HandleSocketWith(path string, options SocketOptions, open OpenFunc) error {
	if err := options.check(); err != nil {
		return err
	}
	supported, endpoint := slices.Clone(options.Subprotocols), g.node.Server.MessageEndpoint("handler")
	if maxBytes := options.MaxMessageBytes; maxBytes > 0 {
		endpoint.MaxBytes = maxBytes
		endpoint.TooBig = g.node.Server.Limits.Unflagged("handler_message_bytes", maxBytes, "the message is larger than %d bytes")
	}
	accept := func(in web.Incoming, h *Handshake) {
		id, err := g.node.Hub.IDs.Next()
		if err != nil {
			in.Reject(http.StatusServiceUnavailable, err)
			return
		}
		c := g.newClient(in.Conn, g.socketKind, id, in.Grant)
		c.subprotocol, c.hasByteLimit = h.Subprotocol, options.MaxMessageBytes > 0
		in.AcceptProtocol(endpoint, (*clientSession)(c), h.Subprotocol)
		c.open(open, h.Request)
	}
	return g.mount(path, func(route *web.Route) {
		route.Socket = func(in web.Incoming) { g.admit(options.Admit, in, newHandshake(in, supported), accept) }
	})
}

// HandleStream is HandleSocket for server-sent events. A path can have both.
func (g *Gateway) HandleStream(path string, open OpenFunc) error {
	return g.HandleStreamWith(path, StreamOptions{}, open)
}

// HandleStreamWith is HandleStream with options.
func (g *Gateway) HandleStreamWith(path string, options StreamOptions, open OpenFunc) error {
	endpoint := web.StreamEndpoint(g.node.Server, "handler")
	serve := func(x *web.Exchange) {
		h := &Handshake{Request: x.StandardRequest(), Subject: x.Grant.Subject()}
		if !x.Allow(http.MethodGet) || !g.admitStream(options.Admit, x, h) {
			return
		}
		id, err := g.node.Hub.IDs.Next()
		if err != nil {
			x.Error(http.StatusServiceUnavailable, err)
			return
		}
		x.Stream(endpoint, func(conn *loop.Conn) loop.Session {
			c := g.newClient(conn, g.streamKind, id, x.Grant)
			c.open(open, h.Request)
			return (*clientSession)(c)
		})
	}
	return g.mount(path, func(route *web.Route) { route.Request = serve })
}

func (g *Gateway) mount(path string, fill func(*web.Route)) error {
	if !strings.HasPrefix(path, "/") || strings.ContainsAny(path, "? ") {
		return fmt.Errorf("%q is not a path such as /chat", path)
	}
	return g.beforeRun("handlers must be mounted before Run", func() {
		g.node.Mounted[path] = cmp.Or(g.node.Mounted[path], new(web.Route))
		fill(g.node.Mounted[path])
	})
}
