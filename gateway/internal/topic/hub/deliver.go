package hub

import (
	"sync"

	"github.com/signalbox-gateway/signalbox/codec/frame"
	"github.com/signalbox-gateway/signalbox/codec/packet"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// parcel is a publication that outlives the read it came in. All other loops
// and all sinks share one.
type parcel struct {
	Publication

	hub       *Hub
	audiences []audience
	room      [2]audience // for audiences, while they are few

	mu       sync.Mutex
	deflated *[kinds][]byte // frames, made by the first loop that needs them
}

func (h *Hub) newParcel(p *Publication, audiences []audience) *parcel {
	shared := &parcel{Publication: *p, hub: h}
	shared.own()
	shared.audiences = append(shared.room[:0], audiences...)
	return shared
}

// Run implements loop.Task.
func (p *parcel) Run(l *loop.Loop) {
	d := delivery{loop: l, publication: &p.Publication, parcel: p}
	d.serve(&p.hub.locals[l.Index()], p.audiences)
}

func (p *parcel) deflatedFrame(kind Kind, scratch []byte) []byte {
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
	parcel      *parcel // nil if no other loop takes part

	plain, deflated [kinds]loop.Span
	round           uint32 // not 0 if a client may be in several of the groups
}

func (d *delivery) serve(local *local, audiences []audience) {
	home, groups := d.loop.Index(), 0
	for _, a := range audiences {
		if a.Home() == home {
			groups++
		}
	}
	if groups > 1 {
		local.round = max(local.round+1, 1)
		d.round = local.round
	}
	for _, a := range audiences {
		if a.Home() == home {
			a.Each(d.to)
		}
	}
}

func (d *delivery) to(c *Client) {
	p := d.publication
	if c.kind == Packets {
		if c.id == p.Src || p.what == packet.Unsubscribe && !c.Presence {
			return
		}
	} else if p.what != packet.Broadcast {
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
	case deflate && d.parcel != nil:
		return l.Raw(d.parcel.deflatedFrame(kind, l.Scratch()))
	default:
		return l.Frame(opcode, p.Append(l.Scratch(), kind), deflate)
	}
}
