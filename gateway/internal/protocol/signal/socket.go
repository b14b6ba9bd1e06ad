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
	kind   hub.Kind
	limits *limit.Set
}

// New returns the protocol's server.
func New(server *loop.Server, h *hub.Hub) *Server {
	endpoint := server.MessageEndpoint("signal")
	endpoint.ScansText = true
	return &Server{Endpoint: endpoint, hub: h, kind: h.Register(protocol), limits: server.Limits}
}

// Open returns the session for a connection.
func (s *Server) Open(conn *loop.Conn, id uint64, grant *auth.Grant) loop.Session {
	k := &socket{server: s}
	s.hub.InitConn(&k.Client, s.kind, id, conn)
	s.hub.Identify(&k.Client, grant)
	return k
}

// socket is one connection. It belongs to that connection's loop.
type socket struct {
	hub.Client
	server *Server
}

func (k *socket) Closed() { k.server.hub.Close(&k.Client) }

// EndSubscription implements [loop.Subscriber].
func (k *socket) EndSubscription(topic string) {
	k.server.hub.Unsubscribe(&k.Client, shard.Name{Text: topic})
	k.refuse(loop.SubscriptionEnded(topic))
}

func (k *socket) Message(data []byte, binary bool) {
	conn := k.Conn()
	l := conn.Loop()
	err := conn.Allow()
	if err == nil {
		l.Members, err = k.server.limits.Message(l.Members[:0], data)
	}
	if err != nil && conn.CloseIfNotUTF8(data, binary) {
		return
	}
	if err == nil {
		err = k.handle(l.Members)
	}
	k.refuse(err)
}

// refuse tells the client of cause, unless that is nil.
func (k *socket) refuse(cause error) {
	if conn := k.Conn(); cause != nil {
		conn.Send(wire.AppendError(conn.Loop().Scratch(), cause))
	}
}

func (k *socket) handle(members jsonscan.Members) error {
	m, err := wire.Decode(members)
	if err != nil {
		return err
	}
	h, c := k.server.hub, &k.Client
	switch m.Type {
	case wire.Publish:
		p := h.Draft(c, m.Topic)
		p.AddFields(members, clients)
		return h.Publish(c, p, hub.PublishOptions{}, func() func(hub.Receipt, error) { return k.stored })
	case wire.Subscribe:
		h.Subscribe(c, hub.Names(m.Topics...), hub.SubscribeOptions{NoSync: true}, func(_ hub.Subscribed, err error) { k.refuse(err) })
	case wire.Unsubscribe:
		for _, topic := range m.Topics {
			h.Unsubscribe(c, shard.Name{Text: topic})
		}
	case wire.Ping:
		// The protocol has no other reply, so clients take a pong to mean that their subscriptions are in effect.
		h.Settle(c, func() { c.Conn().Send([]byte(wire.Pong)) })
	}
	return nil
}

// stored runs off the loop, when the history has answered for a publication.
func (k *socket) stored(_ hub.Receipt, err error) {
	if err != nil {
		k.Conn().Post(func() { k.refuse(err) })
	}
}
