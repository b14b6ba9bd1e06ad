// Package signal serves y-webrtc signalling, over WebSocket and over HTTP.
package signal

import (
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	wire "github.com/signalbox-gateway/signalbox/codec/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Server is the protocol's state that all WebSocket connections share.
type Server struct {
	// Endpoint is for sessions from Open.
	Endpoint *loop.Endpoint

	hub    *hub.Hub
	limits *limit.Set
	grant  *auth.Grant // a connection with a token has a copy of the Server; the many without share one
}

// New returns the protocol's server.
func New(server *loop.Server, h *hub.Hub) *Server {
	return &Server{Endpoint: server.MessageEndpoint("signal"), hub: h, limits: server.Limits}
}

// Open returns the session for a connection.
func (s *Server) Open(conn *loop.Conn, id uint64, grant *auth.Grant) loop.Session {
	if grant != nil {
		s = &Server{hub: s.hub, limits: s.limits, grant: grant}
	}
	k := &socket{server: s}
	s.hub.InitConn(&k.client, hub.Signals, id, conn)
	s.hub.Identify(&k.client, grant)
	return k
}

// socket is one connection. It belongs to that connection's loop.
type socket struct {
	client hub.Client
	server *Server
}

func (k *socket) Closed() { k.server.hub.Close(&k.client) }

// Subscriptions and EndSubscription implement [loop.Subscriber].
func (k *socket) Subscriptions() []string      { return k.client.Topics() }
func (k *socket) EndSubscription(topic string) { k.server.hub.EndSubscription(&k.client, topic) }

func (k *socket) Message(data []byte, _ bool) {
	conn := k.client.Conn()
	l := conn.Loop()
	err := conn.Allow()
	if err == nil {
		l.Members, err = k.server.limits.Message(l.Members[:0], data)
	}
	if err == nil {
		err = k.handle(l.Members)
	}
	if err != nil {
		conn.Send(wire.AppendError(l.Scratch(), err))
	}
}

func (k *socket) handle(members jsonscan.Members) error {
	m, err := wire.Decode(members)
	if err != nil {
		return err
	}
	h, c := k.server.hub, &k.client
	switch m.Type {
	case wire.Publish:
		if err := h.MayPublishRoom(k.server.grant, m.Topic); err != nil {
			return err
		}
		return h.Broadcast(c, k.server.grant, m.Topic, members)
	case wire.Subscribe:
		names, err := h.Rooms(k.server.grant, m.Topics)
		if err != nil {
			return err
		}
		return h.Subscribe(c, names...)
	case wire.Unsubscribe:
		for _, topic := range m.Topics {
			h.Unsubscribe(c, shard.Name{Text: topic})
		}
	case wire.Ping:
		k.pong()
	}
	return nil
}

// pong answers a ping. The protocol has no other reply, so clients take it to mean
// that their earlier subscriptions are in effect. In a cluster it therefore waits
// until every node knows them.
func (k *socket) pong() {
	h, conn := k.server.hub, k.client.Conn()
	if !h.Unsynced(&k.client) {
		conn.Send([]byte(wire.Pong))
		return
	}
	conn.Hold()
	h.AfterSync(func() {
		conn.Post(func() {
			conn.Send([]byte(wire.Pong))
			conn.Resume()
		})
	})
}
