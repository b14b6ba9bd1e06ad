package hub

import (
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// maxLoops is the most that --loops allows.
const maxLoops = 256

// dispatch serves the caller's own loop and the sinks now, and gives every other
// loop one entry in its task queue.
func (h *Hub) dispatch(from *loop.Loop, p *Publication, audiences []audience) {
	var shared *sharedPublication
	servesOwn := false
	var posted [maxLoops]bool
	for _, a := range audiences {
		i := loopOf(a)
		if from != nil && i == from.Index() {
			servesOwn = true
			continue
		}
		if shared == nil {
			shared = h.newShared(p, audiences)
		}
		switch {
		case i == offLoop:
			a.Each(shared.toSink)
		case !posted[i]:
			posted[i] = true
			shared.post(from, h.server.Loops[i])
		}
	}
	if servesOwn {
		d := delivery{hub: h, loop: from, publication: p, shared: shared}
		d.serve(audiences)
	}
}

// sharedPublication is a copy of a publication that stays valid after the read
// buffer is reused. All other loops and all sinks share the one copy.
type sharedPublication struct {
	Publication

	hub       *Hub
	audiences []audience
	inline    [2]audience // backs audiences when there are at most two
	peer      *Client     // in place of audiences, for OnePeer

	mu       sync.Mutex
	deflated *[maxKinds][]byte // frames, made by the first loop that needs them
}

func (h *Hub) newShared(p *Publication, audiences []audience) *sharedPublication {
	shared := &sharedPublication{Publication: *p, hub: h}
	shared.Own()
	shared.audiences = append(shared.inline[:0], audiences...)
	return shared
}

func (p *sharedPublication) toSink(sub *subscription) {
	if p.isFor(sub) {
		sub.Member.extras().sink.Receive(&p.Publication)
	}
}

// post queues p for a loop. It counts on its sender's account until it runs.
func (p *sharedPublication) post(from, to *loop.Loop) {
	p.Account.Add(limit.Deliveries, p.weight())
	to.PostFrom(from, p, p.weight())
}

func (p *sharedPublication) weight() int { return p.Size() + p.fanOut }

// Run implements loop.Task.
func (p *sharedPublication) Run(l *loop.Loop) {
	p.Account.Add(limit.Deliveries, -p.weight())
	if p.peer != nil {
		p.hub.Send(p.peer, &p.Publication)
		return
	}
	d := delivery{hub: p.hub, loop: l, publication: &p.Publication, shared: p}
	d.serve(p.audiences)
}

func (d *delivery) serve(audiences []audience) {
	index, groups := d.loop.Index(), 0
	for _, a := range audiences {
		if loopOf(a) == index {
			groups++
		}
	}
	if groups > 1 {
		local := &d.hub.locals[index]
		local.round = max(local.round+1, 1)
		d.round = local.round
	}
	for _, a := range audiences {
		if loopOf(a) == index {
			a.Each(d.to)
		}
	}
}
