package signal

import (
	wire "github.com/signalbox-gateway/signalbox/codec/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// clients is the member in which the gateway counts a topic's subscribers.
const clients = "clients"

var (
	protocol = hub.Protocol{Envelope: envelope{}, Role: hub.Counted}
	reserved = hub.Reserve(hub.Reserved{Set: []string{clients}, Trusted: []string{"error"}})
)

// envelope implements hub.Envelope.
type envelope struct{ hub.NoPresence }

func (envelope) AppendPublication(dst []byte, p *hub.Publication) []byte {
	dst = wire.AppendPublishStart(dst, p.Topic)
	return wire.AppendClients(p.AppendFields(dst, reserved), p.Counted)
}
