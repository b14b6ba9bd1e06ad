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
	kind    hub.Kind
	limits  *limit.Set
	koshare bool

	// A session has no room for options, so those that hear of peers that leave share another Server.
	flags     hub.Flags
	listening *Server
}

// New returns the protocol's server.
func New(server *loop.Server, h *hub.Hub) *Server { return newServer(server, h, "peers") }

func newServer(server *loop.Server, h *hub.Hub, name string) *Server {
	s := &Server{Endpoint: server.MessageEndpoint(name), hub: h, limits: server.Limits, koshare: name == "koshare", flags: hub.NoEcho}
	s.Endpoint.ScansText = true
	s.kind = h.Register(hub.Protocol{Envelope: envelope{}, Role: hub.Listed, TopicChars: s.limits.TopicChars})
	s.listening = new(*s)
	s.listening.flags |= hub.PeerLeaves
	return s
}

// WantsPresence reports whether the client asked to hear of peers that leave.
func WantsPresence(h web.Incoming) bool {
	value, _ := h.Query("presence")
	return value == "1" || value == "true"
}

// Open returns the session for a connection.
func (s *Server) Open(conn *loop.Conn, id uint64, grant *auth.Grant, presence bool) loop.Session {
	if presence {
		s = s.listening
	}
	p := &peer{server: s}
	s.hub.InitConn(&p.Client, s.kind, id, conn)
	s.hub.Identify(&p.Client, grant)
	if s.koshare {
		return kosharePeer{p}
	}
	return p
}

// peer is one connection. It belongs to that connection's loop.
type peer struct {
	hub.Client
	server *Server
}

func (p *peer) Closed() { p.server.hub.Close(&p.Client) }

// EndSubscription implements [loop.Subscriber].
func (p *peer) EndSubscription(topic string) {
	p.server.hub.Unsubscribe(&p.Client, shard.Name{Text: topic})
	p.Conn().Send(packet.AppendEnded(nil, topic, loop.SubscriptionEnded(topic)))
}

func (p *peer) Message(data []byte, binary bool) {
	conn := p.Conn()
	l := conn.Loop()
	tooFast := conn.Allow()
	var err error
	l.Members, err = p.server.limits.Message(l.Members[:0], data)
	switch {
	case err != nil && conn.CloseIfNotUTF8(data, binary):
	case err != nil:
		p.refuseUnreadable(err)
	case tooFast != nil:
		p.refuse(l.Members, tooFast)
	default:
		p.refuse(l.Members, p.handle(data, l.Members))
	}
}

// refuse answers a packet with cause, unless that is nil.
func (p *peer) refuse(members jsonscan.Members, cause error) {
	switch conn := p.Conn(); {
	case cause == nil:
	case p.server.koshare:
		p.refuseAsKoshare(members, cause)
	case !packet.IsKeepAlive(members):
		conn.Send(packet.AppendError(conn.Loop().Scratch(), members, cause))
	}
}

func (p *peer) refuseUnreadable(cause error) {
	conn := p.Conn()
	if p.server.koshare {
		conn.Send(packet.AppendError(conn.Loop().Scratch(), nil, p.unreadableAsKoshare(cause)))
	} else {
		conn.Send(packet.AppendUnreadable(conn.Loop().Scratch(), cause))
	}
}

func (p *peer) handle(data []byte, members jsonscan.Members) error {
	pk, err := packet.Decode(members)
	if err != nil {
		return err
	}
	if err := p.server.limits.TopicChars.CheckChars(pk.Topic); err != nil {
		return err
	}
	switch pk.Type {
	case packet.Broadcast:
		return p.broadcast(data, pk, members)
	case packet.Message:
		return p.sendToPeer(data, pk, members)
	case packet.Subscribe, packet.Info:
		p.listPeers(bytes.Clone(data), pk.Type, string(pk.Topic))
	case packet.Unsubscribe:
		return p.unsubscribe(data, string(pk.Topic))
	default:
		p.echo(data)
	}
	return nil
}

// membersOf reads a packet again that has been accepted once. The result is valid until the loop reads the next.
func (p *peer) membersOf(data []byte) jsonscan.Members {
	l := p.Conn().Loop()
	l.Members, _ = p.server.limits.Message(l.Members[:0], data)
	return l.Members
}

func (p *peer) broadcast(data []byte, pk packet.Packet, members jsonscan.Members) error {
	h, c := p.server.hub, &p.Client
	pub := h.Draft(c, pk.Topic)
	pub.AddFields(members, "src")
	return h.Publish(c, pub, hub.PublishOptions{}, func() func(hub.Receipt, error) {
		data := bytes.Clone(data)
		return func(_ hub.Receipt, err error) {
			if err != nil {
				c.Conn().PostSized(len(data), func() { c.Conn().Send(packet.AppendError(nil, p.membersOf(data), err)) })
			}
		}
	})
}

// sendToPeer holds the client's later packets while another node is asked, so that replies keep the order of the requests.
func (p *peer) sendToPeer(data []byte, pk packet.Packet, members jsonscan.Members) error {
	h, c := p.server.hub, &p.Client
	pub := h.Draft(c, pk.Topic)
	pub.Extra = packet.AppendAddressee(pub.Extra, pk.Dst)
	pub.AddFields(members, "dst", "src", "error")
	return h.Publish(c, pub, hub.PublishOptions{Scope: hub.OnePeer, To: pk.Dst}, func() func(hub.Receipt, error) {
		data, resume := bytes.Clone(data), c.HoldInput()
		return func(_ hub.Receipt, err error) {
			resume(func() { p.refuse(p.membersOf(data), err) })
		}
	})
}

// listPeers answers a Subscribe or an Info. It keeps data.
func (p *peer) listPeers(data []byte, what packet.Type, topic string) {
	h, c := p.server.hub, &p.Client
	reply := func(others []uint64, err error) {
		members := p.membersOf(data)
		if err != nil {
			p.refuse(members, err)
			return
		}
		pk := packet.Packet{Type: what, Topic: []byte(topic)}
		c.Conn().Send(packet.AppendPeers(c.Conn().Loop().Scratch(), pk, members, c.ID(), others))
	}
	if what == packet.Info {
		h.Peers(c, topic, reply)
		return
	}
	h.Subscribe(c, hub.Names(topic), hub.SubscribeOptions{Flags: p.server.flags}, func(s hub.Subscribed, err error) {
		if s.Repeat && p.server.koshare {
			err = packet.AlreadySubscribed
		}
		reply(s.Peers, err)
	})
}

func (p *peer) unsubscribe(data []byte, topic string) error {
	h, c := p.server.hub, &p.Client
	if p.server.koshare && !c.Subscribed(topic) {
		return packet.NotSubscribed
	}
	h.Unsubscribe(c, shard.Name{Text: topic})
	if !p.server.koshare { // Koshare Router does not answer
		data := bytes.Clone(data)
		h.Settle(c, func() { p.echo(data) })
	}
	return nil
}

func (p *peer) echo(data []byte) {
	p.Conn().Send(bytes.TrimPrefix(data, []byte("\ufeff"))) // JSON.parse refuses the mark
}
