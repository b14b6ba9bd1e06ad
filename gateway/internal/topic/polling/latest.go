package polling

import (
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// The values of latest topics wait in the hub, where newer ones replace them. They become messages when they are read.

// valuesPerRead is about the most bytes of them in a batch.
const valuesPerRead = 64 << 10

// Wake implements hub.Mailbox.
func (b *mailbox) Wake() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.alert()
}

// takeValues adds the values that wait, in place of their topics' earlier messages. mu is held.
func (b *mailbox) takeValues() (took bool) {
	if wait, _ := b.client.ValuesWait(); !wait {
		return false
	}
	values := b.client.TakeValues(min(valuesPerRead, b.registry.limits.PendingBytes.Max/4+1))
	byTopic := make(map[string]*hub.Publication, len(values))
	for _, p := range values {
		byTopic[string(p.Topic)] = p
	}
	b.discardPublications(func(had *hub.Publication) bool {
		p := byTopic[string(had.Topic)]
		if p != nil && p.Offset != 0 && p.Origin == had.Origin && p.Serial <= had.Serial {
			delete(byTopic, string(had.Topic)) // the mailbox's former owner had got that far
			return false
		}
		return p != nil
	})
	values = slices.DeleteFunc(values, func(p *hub.Publication) bool { return byTopic[string(p.Topic)] == nil })
	if len(values) > 0 {
		b.addNext(hub.NewRun(values...))
	}
	return true
}

// Refill implements loop.Refiller. The connection can send now, so the next read takes the values.
func (r *Reader) Refill(int) (more bool) {
	r.refilling = true
	r.wake()
	return false
}
