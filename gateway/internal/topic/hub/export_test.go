package hub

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
}
