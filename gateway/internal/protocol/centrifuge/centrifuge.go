// Package centrifuge serves the Centrifuge client protocol, as JSON over
// WebSocket. A channel is a topic of the hub, or a pattern over topics.
package centrifuge

import (
	"errors"
	"math"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// Server is the protocol's state that all connections share.
type Server struct {
	hub      *hub.Hub
	kind     hub.Kind
	verifier *auth.Verifier // nil when authorisation is off
	limits   *limit.Set
	endpoint *loop.Endpoint

	connectTimeout time.Duration
	pingSeconds    uint32
	unauthorised   prometheus.Counter
}

// bytesPerSubscribe is the room in a message for each subscription that a client may have, with its token.
const bytesPerSubscribe = 8 << 10

// New returns the protocol's server.
func New(server *loop.Server, h *hub.Hub, verifier *auth.Verifier) *Server {
	endpoint := server.MessageEndpoint("centrifuge")
	endpoint.Heartbeat, endpoint.Batches = wire.Ping, true
	endpoint.MaxBatchBytes = min(server.Limits.Subscriptions.Max, math.MaxInt/bytesPerSubscribe) * bytesPerSubscribe
	return &Server{
		hub: h, verifier: verifier, limits: server.Limits, endpoint: endpoint,
		kind:           h.Register(hub.Protocol{Envelope: envelope{}, Matches: envelope{}}),
		connectTimeout: server.HeadTimeout,
		pingSeconds:    pingSeconds(server.PingInterval),
		unauthorised:   server.Metrics.Refusals("unauthorised"),
	}
}

// pingSeconds rounds up. It is 0 if pings are off, or too rare for a browser's timers.
func pingSeconds(interval time.Duration) uint32 {
	if interval < 0 || interval > 20*24*time.Hour {
		return 0
	}
	return uint32((interval + time.Second - 1) / time.Second)
}

const (
	jsonSubprotocol     = "centrifuge-json"
	protobufSubprotocol = "centrifuge-protobuf"
)

// Socket accepts a WebSocket without checking a token, which comes in the connect command.
func (srv *Server) Socket(h web.Incoming) {
	id, err := srv.hub.IDs.Next()
	if err != nil {
		h.Reject(http.StatusServiceUnavailable, err)
		return
	}
	renew, _ := h.Query("renew")
	s := &session{server: srv, renews: renew == "1" || renew == "true"}
	srv.hub.InitConn(&s.Client, srv.kind, id, h.Conn)
	if srv.verifier != nil {
		credentials := h.Credentials()
		s.handshake = srv.verifier.Keep(credentials)
		if s.handshake == nil {
			s.handshake = &auth.Request{Token: credentials.Token, Addr: credentials.Addr}
		}
	}
	subprotocol := chooseSubprotocol(h)
	if subprotocol == "" {
		h.Accept(srv.endpoint, s)
	} else {
		h.AcceptProtocol(srv.endpoint, s, subprotocol)
	}
	// An SDK retries a refused handshake for ever, but stops at this close code.
	if format, _ := h.Query("format"); subprotocol == protobufSubprotocol || format == "protobuf" {
		h.Conn.Close(noProtobuf)
		return
	}
	s.connectWithin(srv.connectTimeout)
}

func (s *session) connectWithin(d time.Duration) {
	s.Conn().ExpireAt(time.Now().Add(d + time.Second)) // deadlines are rounded down to seconds
}

func chooseSubprotocol(h web.Incoming) (chosen string) {
	for _, offer := range h.Head.Subprotocols() {
		switch offer {
		case jsonSubprotocol:
			return jsonSubprotocol
		case protobufSubprotocol:
			chosen = protobufSubprotocol
		}
	}
	return chosen
}

var errWebSocketOnly = errors.New("the Centrifuge protocol is served over WebSocket only, at /connection/websocket")

// Request refuses the protocol's HTTP transports.
func (*Server) Request(x *web.Exchange) { x.Error(http.StatusBadRequest, errWebSocketOnly) }
