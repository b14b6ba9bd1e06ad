package hub

import "github.com/signalbox-gateway/signalbox/shard"

// History stores the publications of some topics. The hub hands it those
// publications instead of delivering them, and it calls Deliver on every node
// once they are stored.
type History interface {
	// Keeps reports whether topic's publications are stored.
	Keeps(topic []byte) bool
	// Append copies p and never blocks. Calls take effect in order. Unless it
	// returns an error it calls done, if not nil, once and on another goroutine:
	// after p is stored and delivered on this node, or when that has failed.
	Append(p *Publication, done func(offset uint64, err error)) error
}

// Keeps reports whether name is a topic with a history.
func (h *Hub) Keeps(name shard.Name) bool {
	return h.History != nil && !name.Pattern && h.History.Keeps([]byte(name.Text))
}

func (h *Hub) stores(topic []byte, scope Scope) bool {
	return h.History != nil && scope == Everywhere && h.History.Keeps(topic)
}

// Deliver hands a stored publication to this node's subscribers, and keeps
// nothing of p. It never refuses, so the caller first waits until the hub is not
// Congested. Only one goroutine may call it at a time.
func (h *Hub) Deliver(p *Publication) {
	local := &h.stored
	local.publication = *p
	counts := h.findAudiences(local)
	h.deliver(nil, local, counts)
}

// InterruptAll tells the subscribers of each name that missed publications:
// sinks get a Gap, and connections are closed so that they start over.
func (h *Hub) InterruptAll(missed func(shard.Name) bool) {
	for _, name := range h.table.Names() {
		if !missed(name) {
			continue
		}
		for _, a := range h.table.AudienceOf(name) {
			a.Each((*Client).interrupt)
		}
	}
}
