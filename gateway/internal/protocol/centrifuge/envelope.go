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
	if e.Joined {
		return wire.AppendJoinPush(dst, e.Topic, clientInfo(e.Who))
	}
	return wire.AppendLeavePush(dst, e.Topic, clientInfo(e.Who))
}

func clientInfo(who hub.Identity) wire.ClientInfo {
	return wire.ClientInfo{Client: who.ID, User: who.User, ConnInfo: who.Info}
}

func publication(p *hub.Publication) wire.Publication {
	return wire.Publication{Data: p.Data(), Sender: clientInfo(p.Sender), Offset: p.Offset}
}

func publications(stored []hub.Publication) []wire.Publication {
	all := make([]wire.Publication, len(stored))
	for i := range stored {
		all[i] = publication(&stored[i])
	}
	return all
}
