package hub

import (
	"sync"

	"github.com/signalbox-gateway/signalbox/codec/frame"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// sharedPublication is a copy of a publication that stays valid after the read
// buffer is reused. All other loops and all sinks share the one copy.
type sharedPublication struct {
	Publication

	hub       *Hub
	audiences []audience
	inline    [2]audience // backs audiences when there are at most two

	mu       sync.Mutex
	deflated *[kinds][]byte // frames, made by the first loop that needs them
}

func (h *Hub) newShared(p *Publication, audiences []audience) *sharedPublication {
	shared := &sharedPublication{Publication: *p, hub: h}
	shared.own()
	shared.audiences = append(shared.inline[:0], audiences...)
	return shared
}

// Run implements loop.Task.
func (p *sharedPublication) Run(l *loop.Loop) {
	p.taken()
	d := delivery{loop: l, publication: &p.Publication, shared: p}
	d.serve(&p.hub.locals[l.Index()], p.audiences)
}

func (p *sharedPublication) deflatedFrame(kind Kind, scratch []byte) []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.deflated == nil {
		p.deflated = new([kinds][]byte)
	}
	if p.deflated[kind] == nil {
		p.deflated[kind] = frame.AppendDeflated(nil, p.opcode(kind), p.Append(scratch, kind))
	}
	return p.deflated[kind]
}

// delivery is one publication on one loop. Each envelope is put in the loop's
// arena when the first subscriber needs it, and the others queue the same span.
type delivery struct {
	loop        *loop.Loop
	publication *Publication
	shared      *sharedPublication // nil if no other loop takes part

	plain, deflated [kinds]loop.Span
	round           uint32 // if not 0, marks the clients served, since one may be in several audiences
}

func (d *delivery) serve(local *local, audiences []audience) {
	index, groups := d.loop.Index(), 0
	for _, a := range audiences {
		if loopOf(a) == index {
			groups++
		}
	}
	if groups > 1 {
		local.round = max(local.round+1, 1)
		d.round = local.round
	}
	for _, a := range audiences {
		if loopOf(a) == index {
			a.Each(d.to)
		}
	}
}

func (d *delivery) to(c *Client) {
	p := d.publication
	if !p.isFor(c) {
		return
	}
	if d.round != 0 {
		if c.round == d.round {
			return
		}
		c.round = d.round
	}
	span := &d.plain[c.kind]
	if c.conn.Deflate() {
		span = &d.deflated[c.kind]
	}
	if span.Empty() {
		*span = d.encode(c.kind, c.conn.Deflate())
	}
	c.conn.Queue(*span)
}

func (d *delivery) encode(kind Kind, deflate bool) loop.Span {
	l, p := d.loop, d.publication
	switch opcode := p.opcode(kind); {
	case opcode == 0:
		return l.Raw(p.Append(l.Scratch(), kind))
	case deflate && d.shared != nil:
		return l.Raw(d.shared.deflatedFrame(kind, l.Scratch()))
	default:
		return l.Frame(opcode, p.Append(l.Scratch(), kind), deflate)
	}
}
