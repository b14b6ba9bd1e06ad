package hub

import (
	"context"
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// A stored publication and a plain one take different ways to their subscribers, and could overtake each other. So while
// a topic changes from one kind to the other, its publications are held until the old way is empty on every node.

// gate holds the publications made on one loop, which later sends them on itself and so keeps their order.
type gate struct {
	holds func(topic string) bool // nil while the gate is open
	held  []*heldPublication
}

// sharedGate is the gate of all other goroutines.
type sharedGate struct {
	passing sync.RWMutex // read-locked by each publisher
	adding  sync.Mutex   // guards held among the publishers
	gate
}

type heldPublication struct {
	Publication
	options PublishOptions
	done    func(Receipt, error)
}

func (p *heldPublication) weight() int64 { return int64(p.Size() + 2*loop.TaskWeight) }

func (g *gate) stops(p *Publication) bool { return g.holds != nil && g.holds(view(p.Topic)) }

// routeOrHold is route unless p's topic is held. from is the caller's loop, or nil.
func (h *Hub) routeOrHold(from *loop.Loop, p *Publication, o PublishOptions, later Later) error {
	if from == nil {
		return h.routeOrHoldOffLoop(p, o, later)
	}
	if g := &h.locals[from.Index()].gate; g.stops(p) {
		return h.hold(g, p, o, later)
	}
	return h.route(from, p, o, later)
}

func (h *Hub) routeOrHoldOffLoop(p *Publication, o PublishOptions, later Later) error {
	g := &h.offLoopGate
	g.passing.RLock()
	defer g.passing.RUnlock()
	if !g.stops(p) {
		return h.route(nil, p, o, later)
	}
	g.adding.Lock()
	defer g.adding.Unlock()
	return h.hold(&g.gate, p, o, later)
}

// hold takes at most half of what a queue does, so that there is room for all of it afterwards.
func (h *Hub) hold(g *gate, p *Publication, o PublishOptions, later Later) error {
	if o.Expect != Either {
		return ErrRuleChanged
	}
	held := &heldPublication{Publication: *p, options: o}
	if h.heldBytes.Add(held.weight()) > int64(h.limits.QueueBytes.Max/2) {
		h.heldBytes.Add(-held.weight())
		return h.limits.QueueBytes.Refuse()
	}
	held.Own()
	held.done = later()
	g.held = append(g.held, held)
	return nil
}

// Hold keeps back the publications on the topics that holds chooses, and sends on those of other topics that were held
// before. With nil it holds none. Like RefuseHeld, it takes effect on each loop after the tasks posted so far.
func (h *Hub) Hold(holds func(topic string) bool) {
	h.eachGate(func(from *loop.Loop, g *gate) (answers []func()) {
		waiting := g.held
		g.holds, g.held = holds, nil
		for _, p := range waiting {
			if g.stops(&p.Publication) {
				g.held = append(g.held, p)
				continue
			}
			h.heldBytes.Add(-p.weight())
			deferred := false
			err := h.route(from, &p.Publication, p.options, func() func(Receipt, error) {
				deferred = true
				return p.done
			})
			if err != nil || !deferred {
				answers = append(answers, func() { p.done(Receipt{}, err) })
			}
		}
		return answers
	})
}

// Holds reports whether topic's publications are being held.
func (h *Hub) Holds(topic string) bool {
	g := &h.offLoopGate
	g.passing.RLock()
	defer g.passing.RUnlock()
	return g.holds != nil && g.holds(topic)
}

// RefuseHeld answers the publications that are held with err.
func (h *Hub) RefuseHeld(err error) {
	h.eachGate(func(_ *loop.Loop, g *gate) (answers []func()) {
		for _, p := range g.held {
			h.heldBytes.Add(-p.weight())
			answers = append(answers, func() { p.done(Receipt{}, err) })
		}
		g.held = nil
		return answers
	})
}

// eachGate calls change where it may use the gate, and then the answers where they may block or publish.
func (h *Hub) eachGate(change func(from *loop.Loop, g *gate) (answers []func())) {
	apply := func(from *loop.Loop, g *gate) {
		if answers := change(from, g); len(answers) > 0 {
			go func() {
				for _, answer := range answers {
					answer()
				}
			}()
		}
	}
	for _, l := range h.server.Loops {
		l.Post(loop.Func(func(l *loop.Loop) { apply(l, &h.locals[l.Index()].gate) }), 0)
	}
	h.offLoopGate.passing.Lock()
	defer h.offLoopGate.passing.Unlock()
	apply(nil, &h.offLoopGate.gate)
}

// Flush blocks until the loops have run their tasks so far, and this node and those that respond have each other's
// plain publications.
func (h *Hub) Flush(ctx context.Context) error {
	select {
	case <-h.Checkpoint():
	case <-ctx.Done():
		return ctx.Err()
	}
	return h.blockFor(ctx, needs{cluster: h.Cluster != nil})
}
