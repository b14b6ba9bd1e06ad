package hub

import (
	"slices"
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// smallAudience is the most subscribers that are served sooner by their publisher than by waking their loops.
const smallAudience = 32

// dispatch serves the caller's own loop and the sinks now, and for a small audience also the loops that
// sleep. Every other loop gets its own groups, as one entry in its task queue. It reorders audiences.
func (h *Hub) dispatch(from *loop.Loop, p *Publication, audiences []audience) {
	single := h.server.NewHandover()
	defer single.End()
	handover := handoverOf(from, p, &single)
	slices.SortFunc(audiences, func(a, b audience) int { return a.Home() - b.Home() })
	small := sizeOf(audiences) <= smallAudience
	var shared *sharedPublication
	if h.server.Compression && onSeveralLoops(audiences) {
		shared = h.newShared(p) // through which the loops compress p only once
	}
	if p.Latest && len(audiences) > 0 { // subscribers may keep it
		if shared == nil {
			shared = h.newShared(p)
		}
		p = &shared.Publication
	}
	var own []audience
	for len(audiences) > 0 {
		groups, left := firstLoopsGroups(audiences), len(audiences)
		audiences = audiences[len(groups):]
		i := loopOf(groups[0])
		if from != nil && i == from.Index() {
			own = groups
			continue
		}
		if small && i != offLoop {
			l := h.server.Loops[i]
			visited := handover.Visit(l, sizeOf(groups)*p.Size(), func() { h.serve(l, p, shared, groups) })
			if visited {
				continue
			}
		}
		if shared == nil {
			shared = h.newShared(p)
		}
		if i == offLoop {
			shared.serveOffLoop(handover, groups)
		} else {
			shared.post(handover, h.server.Loops[i], shared.newPart(groups, left))
		}
	}
	if own != nil {
		h.serve(from, p, shared, own)
	}
}

// dispatchToPeer is dispatch for one peer, which is on another loop than from.
func (h *Hub) dispatchToPeer(from *loop.Loop, p *Publication, to *Client) {
	single := h.server.NewHandover()
	defer single.End()
	handover, l := handoverOf(from, p, &single), to.conn.Loop()
	visited := handover.Visit(l, p.Size(), func() { h.Send(to, p) })
	if visited {
		return
	}
	shared := h.newShared(p)
	shared.peer = to
	shared.post(handover, l, (*direct)(shared))
}

// handoverOf returns the handover that the caller's loop or p's source ends with its batch, or else single.
func handoverOf(from *loop.Loop, p *Publication, single *loop.Handover) *loop.Handover {
	switch {
	case from != nil:
		return from.Handover()
	case p.source != nil:
		return &p.source.handover
	}
	return single
}

// firstLoopsGroups returns the start of sorted audiences that one loop serves.
func firstLoopsGroups(audiences []audience) []audience {
	n := 1
	for n < len(audiences) && loopOf(audiences[n]) == loopOf(audiences[0]) {
		n++
	}
	return audiences[:n]
}

func onSeveralLoops(sorted []audience) bool {
	return len(sorted) > 1 && loopOf(sorted[0]) != loopOf(sorted[len(sorted)-1])
}

func sizeOf(audiences []audience) (size int) {
	for _, a := range audiences {
		size += a.Size()
	}
	return size
}

// sharedPublication is a copy of a publication that stays valid after the read
// buffer is reused. All other loops and all sinks share the one copy.
type sharedPublication struct {
	Publication

	hub  *Hub
	peer *Client // for OnePeer

	// Only the publisher uses these.
	parts        []part
	groups       []audience // of all parts
	inlineParts  [2]part
	inlineGroups [2]audience
	alone        *Run // of this publication only

	mu       sync.Mutex
	deflated *[maxKinds][]byte // frames, made by the first loop that needs them
}

// part is what one loop has to do for a publication.
type part struct {
	*sharedPublication
	audiences []audience
}

func (h *Hub) newShared(p *Publication) *sharedPublication {
	shared := &sharedPublication{Publication: *p, hub: h}
	shared.Own()
	shared.parts, shared.groups = shared.inlineParts[:0], shared.inlineGroups[:0]
	return shared
}

// newPart copies one loop's groups. left counts those and all that may follow, so that room is made once.
func (p *sharedPublication) newPart(groups []audience, left int) *part {
	if len(p.parts) == 0 {
		p.parts, p.groups = slices.Grow(p.parts, min(left, len(p.hub.locals))), slices.Grow(p.groups, left)
	}
	p.groups = append(p.groups, groups...)
	p.parts = append(p.parts, part{p, p.groups[len(p.groups)-len(groups):]})
	return &p.parts[len(p.parts)-1]
}

func (p *sharedPublication) serveOffLoop(handover *loop.Handover, groups []audience) {
	for _, a := range groups {
		if holdsMailboxes(a) {
			p.toMailboxes(handover, a)
		} else {
			a.Each(p.toSink)
		}
	}
}

func (p *sharedPublication) toSink(sub *subscription) {
	switch c := sub.Member; {
	case p.Latest:
		p.hub.keepForSink(sub, &p.Publication)
	case p.isFor(sub):
		c.values().forget(valueKey{topic: view(p.Topic)}) // from when the topic was latest
		c.extras().sink.(Sink).Receive(&p.Publication)
	}
}

// post queues a task that delivers p. p counts on its sender's account until the task calls arrive.
func (p *sharedPublication) post(handover *loop.Handover, to *loop.Loop, task loop.Task) {
	if p.source != nil {
		p.source.post(to, task, p.weight())
		return
	}
	p.Account.Add(limit.Deliveries, p.weight())
	handover.Post(to, task, p.weight())
}

func (p *sharedPublication) arrive() { p.Account.Add(limit.Deliveries, -p.weight()) }

func (p *sharedPublication) weight() int { return p.Size() + p.fanOut }

// Run implements loop.Task.
func (p *part) Run(l *loop.Loop) {
	p.arrive()
	p.hub.serve(l, &p.Publication, p.sharedPublication, p.audiences)
}

// direct is a publication on its way to one peer, which is in its field peer.
type direct sharedPublication

// Run implements loop.Task.
func (p *direct) Run(*loop.Loop) {
	(*sharedPublication)(p).arrive()
	p.hub.Send(p.peer, &p.Publication)
}

// serve delivers p to groups of l. shared is p's copy, if it has one.
func (h *Hub) serve(l *loop.Loop, p *Publication, shared *sharedPublication, audiences []audience) {
	d := delivery{hub: h, loop: l, publication: p, shared: shared}
	if len(audiences) > 1 {
		local := &h.locals[l.Index()]
		local.round = max(local.round+1, 1)
		d.round = local.round
	}
	for _, a := range audiences {
		if a.Filtered() {
			d.toWildcards(a)
		} else {
			a.Each(d.to)
		}
	}
}
