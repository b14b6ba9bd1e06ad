package centrifuge

import (
	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// envelope implements hub.Envelope.
type envelope struct{}

func (envelope) AppendPublication(dst []byte, p *hub.Publication) []byte {
	return wire.AppendPublicationPush(dst, p.Topic, publication(p))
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
