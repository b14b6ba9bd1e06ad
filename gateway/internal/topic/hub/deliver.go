package hub

import (
	"github.com/gobwas/ws"

	"github.com/signalbox-gateway/signalbox/codec/frame"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

func (p *sharedPublication) deflatedFrame(kind Kind, scratch []byte) []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.deflated == nil {
		p.deflated = new([maxKinds][]byte)
	}
	if p.deflated[kind.index] == nil {
		protocol := &p.hub.protocols[kind.index]
		p.deflated[kind.index] = frame.Quick.AppendFrame(nil, protocol.opcode(&p.Publication), protocol.wrap(scratch, &p.Publication))
	}
	return p.deflated[kind.index]
}

// Send sends p to c alone, in c's envelope. It runs on c's loop.
func (h *Hub) Send(c *Client, p *Publication) {
	d := delivery{hub: h, loop: c.conn.Loop(), publication: p}
	c.conn.Queue(d.encode(c))
}

// delivery is one publication on one loop. Each envelope is put in the loop's
// arena when the first subscriber needs it, and the others queue the same span.
type delivery struct {
	hub         *Hub
	loop        *loop.Loop
	publication *Publication
	shared      *sharedPublication // nil if no other loop takes part
	pattern     string             // see Hub.patternOf

	plain, deflated, records [maxKinds]loop.Span
	round                    uint32 // if not 0, marks the clients served, since one may be in several audiences
	judged, batchable        bool   // see batches
}

func (d *delivery) to(sub *subscription) {
	c, p := sub.Member, d.publication
	if !p.isFor(sub) {
		if p.Latest { // the client's own is newer than any that is kept for it
			c.values().forget(d.key())
		}
		return
	}
	if d.round != 0 {
		if c.round == d.round {
			return
		}
		c.round = d.round
	}
	if (p.Latest || c.conn.StandingBy() && p.event == published) && d.keeps(sub) {
		return
	}
	span := &d.plain[c.kind.index]
	if c.conn.Deflate() {
		span = &d.deflated[c.kind.index]
		if d.batches(c) {
			span = &d.records[c.kind.index]
		}
	}
	if span.Empty() {
		*span = d.encode(c)
	}
	if p.Latest {
		c.conn.QueueReplaceable(*span, p.Delay)
	} else {
		c.conn.QueuePublication(*span, p.Delay)
	}
}

// isFor reports whether a subscription in p's audience gets p.
func (p *Publication) isFor(sub *subscription) bool {
	own := sub.Member.id == p.Sender.ID
	if p.event == published {
		return !own || sub.Flags&NoEcho == 0
	}
	return !own && sub.Flags&p.event.option() == p.event.option()
}

// batches reports whether c gets the publication compressed together with others. That is safe only if everybody may
// read it. Neither one topic nor one sender would do: a publisher may have no right to subscribe, and any sender may be
// a back end that passes on one user's text beside another's secret.
func (d *delivery) batches(c *Client) bool {
	if !c.conn.Batches(d.publication.Delay) {
		return false
	}
	if p := d.publication; !d.judged {
		d.judged = true
		d.batchable = p.Size() <= loop.MaxRecord && p.Scope != OnePeer && d.hub.Verifier.AllMayRead(view(p.Topic))
	}
	return d.batchable
}

func (d *delivery) encode(c *Client) loop.Span {
	l, p, protocol := d.loop, d.publication, &d.hub.protocols[c.kind.index]
	switch {
	case d.batches(c):
		return l.Record(d.wrap(protocol))
	case protocol.Framing == Unframed:
		return c.conn.Raw(d.wrap(protocol))
	case c.conn.Deflate() && d.shared != nil:
		return l.Raw(d.shared.deflatedFrame(c.kind, l.Scratch()))
	}
	return l.Frame(protocol.opcode(p), d.wrap(protocol), c.conn.Deflate())
}

func (d *delivery) wrap(protocol *Protocol) []byte {
	if d.pattern != "" {
		return protocol.Matches.AppendMatch(d.loop.Scratch(), d.pattern, d.publication)
	}
	return protocol.wrap(d.loop.Scratch(), d.publication)
}

func (protocol *Protocol) wrap(dst []byte, p *Publication) []byte {
	if p.event == published {
		return protocol.Envelope.AppendPublication(dst, p)
	}
	return protocol.Envelope.AppendPresence(dst, PresenceEvent{Topic: p.Topic, Who: p.Sender, Joined: p.event.joined()})
}

func (protocol *Protocol) opcode(p *Publication) ws.OpCode {
	if protocol.Framing == BinaryFrames || protocol.Framing == FramesAsPublished && len(p.Binary) > 0 {
		return ws.OpBinary
	}
	return ws.OpText
}
