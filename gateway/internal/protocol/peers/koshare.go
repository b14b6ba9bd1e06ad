package peers

import (
	"errors"
	"strconv"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/packet"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// NewKoshare is New for clients that expect the replies of Koshare Router.
func NewKoshare(server *loop.Server, h *hub.Hub) *Server { return newServer(server, h, "koshare") }

// kosharePeer is the session of such a client. Koshare Router does not close for a long message.
type kosharePeer struct{ *peer }

// Skipped implements [loop.Skipper].
func (p kosharePeer) Skipped(_ []byte, last bool) {
	if last {
		p.refuseUnreadable(p.server.limits.PacketChars.Refuse())
	}
}

func (p *peer) unreadableAsKoshare(cause error) packet.KoshareError {
	switch {
	case errors.Is(cause, p.server.limits.PacketChars):
		return packet.MessageIsTooLong
	case errors.Is(cause, jsonscan.ErrNotObject):
		return packet.InvalidParams
	}
	return packet.InvalidJSON
}

func (p *peer) refuseAsKoshare(members jsonscan.Members, cause error) {
	conn := p.Conn()
	scratch := conn.Loop().Scratch()
	_, hasTopic := jsonscan.Text(members.Get("topic"))
	// Any number is an address there, though not every number is an id here.
	_, notAddressed := strconv.ParseFloat(string(members.Get("dst")), 64)
	message := packet.HasType(members, packet.Message)
	switch malformed := packet.IsMalformed(cause); {
	case hasTopic && packet.HasType(members, packet.Error): // a keep-alive
	case errors.Is(cause, hub.ErrNoSuchPeer), malformed && message && hasTopic && notAddressed == nil:
	case malformed:
		conn.Send(packet.AppendError(scratch, members, packet.InvalidParams))
	case errors.Is(cause, p.server.limits.TopicChars):
		conn.Send(packet.AppendError(scratch, members, packet.TopicNameIsTooLong))
	case message || packet.HasType(members, packet.Broadcast):
		// A refusal of the gateway's own, such as for a token or the rate. The client hands
		// these types to the application even with an error, which may answer them for ever.
		conn.Send(packet.AppendRetypedError(scratch, members, cause))
	default:
		conn.Send(packet.AppendError(scratch, members, cause))
	}
}
