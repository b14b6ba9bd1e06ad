package peers

import (
	"github.com/signalbox-gateway/signalbox/codec/packet"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

var reserved = hub.Reserve(hub.Reserved{Set: []string{"src"}, Trusted: []string{"error"}})

// envelope implements hub.Envelope.
type envelope struct{}

func (envelope) AppendPublication(dst []byte, p *hub.Publication) []byte {
	what := packet.Broadcast
	if p.Scope == hub.OnePeer {
		what = packet.Message
	}
	dst = packet.AppendStart(dst, what, p.Topic)
	return packet.AppendSource(p.AppendFields(dst, reserved), p.Sender.ID)
}

func (envelope) AppendPresence(dst []byte, e hub.PresenceEvent) []byte {
	what := packet.Unsubscribe
	if e.Joined {
		what = packet.Hello
	}
	return packet.AppendSource(packet.AppendStart(dst, what, e.Topic), e.Who.ID)
}
