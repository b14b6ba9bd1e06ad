// Package peers serves the peers protocol, whose messages are packets with a numeric
// type, and its variant with the replies of Koshare Router.
package peers

import (
	"bytes"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/packet"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Server is the protocol's state that all connections share.
type Server struct {
	// Endpoint is for sessions from Open.
	Endpoint *loop.Endpoint

	hub     *hub.Hub
	limits  *limit.Set
	koshare bool
	grant   *auth.Grant // a connection with a token has a copy of the Server; the many without share one
}

// New returns the protocol's server.
func New(server *loop.Server, h *hub.Hub) *Server {
	return &Server{Endpoint: server.MessageEndpoint("peers"), hub: h, limits: server.Limits}
}

// WantsPresence reports whether the client asked to hear of peers that leave.
func WantsPresence(h web.Handshake) bool {
	value, _ := h.Query("presence")
	return value == "1" || value == "true"
}

// Open returns the session for a connection.
func (s *Server) Open(conn *loop.Conn, id uint64, grant *auth.Grant, presence bool) loop.Session {
	if grant != nil {
		s = &Server{hub: s.hub, limits: s.limits, koshare: s.koshare, grant: grant}
	}
	p := &peer{server: s}
	s.hub.InitConn(&p.client, hub.Packets, id, conn)
	s.hub.Identify(&p.client, grant)
	p.client.Presence = presence
	if s.koshare {
		return kosharePeer{p}
	}
	return p
}

// peer is one connection. It belongs to that connection's loop.
type peer struct {
	client hub.Client
	server *Server
}

func (p *peer) Closed() { p.server.hub.Close(&p.client) }

// Subscriptions and EndSubscription implement [loop.Subscriber].
func (p *peer) Subscriptions() []string      { return p.client.Topics() }
func (p *peer) EndSubscription(topic string) { p.server.hub.EndSubscription(&p.client, topic) }

func (p *peer) Message(data []byte, _ bool) {
	p.answer(data, p.client.Conn().Allow(), false)
}

// answer handles one packet, unless it has been refused already. synced says
// that the cluster has been asked about its topic.
func (p *peer) answer(data []byte, refusal error, synced bool) {
	conn := p.client.Conn()
	l := conn.Loop()
	var err error
	l.Members, err = p.server.limits.Message(l.Members[:0], data)
	if err != nil {
		p.refuseUnreadable(err)
		return
	}
	if refusal == nil {
		refusal = p.handle(data, l.Members, synced)
	}
	switch {
	case refusal == nil:
	case p.server.koshare:
		p.refuseAsKoshare(l.Members, refusal)
	case !packet.IsKeepAlive(l.Members):
		conn.Send(packet.AppendError(l.Scratch(), l.Members, refusal))
	}
}

func (p *peer) refuseUnreadable(cause error) {
	conn := p.client.Conn()
	if p.server.koshare {
		conn.Send(packet.AppendBareError(conn.Loop().Scratch(), p.unreadableAsKoshare(cause)))
	} else {
		conn.Send(packet.AppendUnreadable(conn.Loop().Scratch(), cause))
	}
}

func (p *peer) handle(data []byte, members jsonscan.Members, synced bool) error {
	pk, err := packet.Decode(members)
	if err == nil {
		err = p.check(pk)
	}
	if err != nil {
		return err
	}
	h, c := p.server.hub, &p.client
	if p.server.koshare && (pk.Type == packet.Subscribe || pk.Type == packet.Unsubscribe) {
		if done, err := p.changeAsKoshare(pk); done {
			return err
		}
	}
	switch pk.Type {
	case packet.Broadcast:
		return h.Broadcast(c, p.server.grant, pk.Topic, members)
	case packet.Message:
		return h.Direct(c, pk.Topic, pk.Dst, members, func() func(error) { return p.awaitDirect(data) })
	case packet.Subscribe, packet.Info:
		if h.NeedsSync() && !synced {
			return p.awaitCluster(data, pk.Topic)
		}
		return p.listPeers(pk, members)
	case packet.Unsubscribe:
		h.Unsubscribe(c, shard.Name{Text: string(pk.Topic)})
		if h.Unsynced(c) && !synced {
			p.afterSync(data, func() {})
			return nil
		}
	}
	c.Conn().Send(bytes.TrimPrefix(data, []byte("\ufeff"))) // JSON.parse refuses the mark
	return nil
}

func (p *peer) check(pk packet.Packet) error {
	if err := p.server.limits.TopicChars.CheckChars(pk.Topic); err != nil {
		return err
	}
	switch pk.Type {
	case packet.Broadcast, packet.Message:
		return p.server.hub.MayPublish(p.server.grant, pk.Topic)
	case packet.Subscribe, packet.Info:
		return p.server.hub.MaySubscribe(p.server.grant, pk.Topic)
	}
	return nil
}

func (p *peer) listPeers(pk packet.Packet, members jsonscan.Members) (err error) {
	h, c := p.server.hub, &p.client
	var others []uint64
	if pk.Type == packet.Info {
		others = h.Peers(c, pk.Topic)
	} else if others, err = h.Enter(c, pk.Topic); err != nil {
		return err
	}
	c.Conn().Send(packet.AppendPeers(c.Conn().Loop().Scratch(), pk, members, c.ID(), others))
	return nil
}
