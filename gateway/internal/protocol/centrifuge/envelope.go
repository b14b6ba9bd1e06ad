package centrifuge

import (
	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// envelope implements hub.Envelope and hub.MatchEnvelope.
type envelope struct{}

func (envelope) AppendPublication(dst []byte, p *hub.Publication) []byte {
	return wire.AppendPublicationPush(dst, p.Topic, publication(p))
}

// AppendMatch leaves the offset out, which an SDK would take for the position of the whole subscription.
func (envelope) AppendMatch(dst []byte, pattern string, p *hub.Publication) []byte {
	return wire.AppendPublicationPush(dst, pattern, wire.Publication{Data: p.Data(), Sender: p.Sender, Topic: p.Topic})
}

func (envelope) AppendPresence(dst []byte, e hub.PresenceEvent) []byte {
	return wire.AppendPresencePush(dst, e.Topic, e.Who, e.Joined)
}

func publication(p *hub.Publication) wire.Publication {
	return wire.Publication{Data: p.Data(), Sender: p.Sender, Offset: p.Offset}
}

func publications(stored []hub.Publication) []wire.Publication {
	all := make([]wire.Publication, len(stored))
	for i := range stored {
		all[i] = publication(&stored[i])
	}
	return all
}
