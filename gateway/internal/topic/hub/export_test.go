package hub

import (
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Envelopes returns the registered envelopes, in order.
func (h *Hub) Envelopes() (all []Envelope) {
	for _, protocol := range h.protocols[1:h.kinds] {
		all = append(all, protocol.Envelope)
	}
	return all
}

// Sign names the sender, as Publish does.
func (p *Publication) Sign(from *Client) { p.sign(from, Everywhere) }

// WithoutShape returns p as if nothing were known of its fields.
func (p *Publication) WithoutShape() *Publication {
	unknown := *p
	unknown.shape, unknown.data = 0, place{}
	return &unknown
}

// WrapEnvelopes replaces each registered envelope, before any client has come.
func (h *Hub) WrapEnvelopes(wrap func(Envelope) Envelope) {
	for i := range h.protocols[:h.kinds] {
		h.protocols[i].Envelope = wrap(h.protocols[i].Envelope)
	}
	// The race detector does not know that a client's bytes come after this.
	var told sync.WaitGroup
	for _, l := range h.server.Loops {
		told.Add(1)
		l.Post(loop.Func(func(*loop.Loop) { told.Done() }), 0)
	}
	told.Wait()
}
