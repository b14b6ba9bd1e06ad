package engines

import (
	"context"
	"maps"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
	"github.com/signalbox-gateway/signalbox/shard"
)

// maxSyncsPerFlush keeps a queue that never empties from putting off the answers.
const maxSyncsPerFlush = 1024

type callKind uint8

const (
	callChange callKind = iota // subscribe or unsubscribe
	callPublish
	callSync    // say when the engine has acted on the calls before
	callCatchUp // tell the engine how the current subscriptions differ from those it knows
	callReset   // tell the engine all current subscriptions
	callListen  // see Set.Listen
)

type call struct {
	kind      callKind
	name      shard.Name
	present   bool // of a change
	data      []byte
	names     <-chan []shard.Name // of a reset
	reached   func()              // of a sync
	listening *listening
}

func (c *call) weight() int { return callWeight + len(c.name.Text) + len(c.data) }

// worker calls one engine. It has a goroutine only while it has calls.
type worker struct {
	set      *Set
	engine   Engine
	changing context.Context // for Subscribe and Unsubscribe

	// Guarded by set.mu.
	queue                     []call
	weight                    int
	listenings                []*listening // these overtake the queue, unless it has a reset
	resets                    int          // in the queue
	attached, behind, running bool
	stopWatching              context.CancelFunc // set while it is attached

	// Only the worker's goroutine uses these. told has the names that the engine is subscribed to for
	// clients, so that a queued call is skipped if a catch-up has already made the same change.
	told      map[shard.Name]bool
	listened  map[shard.Name]bool // the patterns of the latest Listen
	failed    map[shard.Name]bool // patterns whose Subscribe has failed
	lastAdded time.Time           // to listened
	unflushed bool                // the engine has been told something since its last Flush
	syncs     []func()            // that wait for the next Flush
}

func (s *Set) workerOf(e Engine) *worker {
	w := s.workers[e]
	if w == nil {
		w = &worker{
			set: s, engine: e, changing: s.ctx,
			told: make(map[shard.Name]bool), listened: make(map[shard.Name]bool), failed: make(map[shard.Name]bool),
		}
		if _, batches := e.(flusher); batches {
			w.changing = context.WithValue(s.ctx, willFlushKey{}, true)
		}
		s.workers[e] = w
	}
	return w
}

func (w *worker) push(c call) {
	w.queue = append(w.queue, c)
	w.weight += c.weight()
	w.start()
}

func (w *worker) start() {
	if !w.running {
		w.running = true
		w.set.busy.Add(1)
		go w.run()
	}
}

func (w *worker) next() (c call, ok bool) {
	s := w.set
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(w.queue)+len(w.listenings) > 0 && s.ctx.Err() == nil {
		if len(w.listenings) > 0 && w.resets == 0 {
			l := w.listenings[0]
			w.listenings = w.listenings[1:]
			if w.attached {
				return call{kind: callListen, listening: l}, true
			}
			l.done(Confirmation{}, errNoEngine)
			continue
		}
		c, w.queue[0] = w.queue[0], call{}
		w.queue, w.weight = w.queue[1:], w.weight-c.weight()
		w.behind = w.behind && c.kind != callCatchUp
		if c.kind == callReset {
			w.resets--
		}
		if w.attached || c.kind == callPublish || c.kind == callSync {
			return c, true
		}
	}
	w.queue, w.weight, w.running = nil, 0, false
	if !w.attached {
		delete(s.workers, w.engine)
	}
	return c, false
}

func (w *worker) run() {
	defer wait.Wake(w.set.finished)
	defer w.set.busy.Add(-1)
	for c, ok := w.next(); ok; c, ok = w.next() {
		switch c.kind {
		case callChange:
			w.tell(c.name, c.present)
		case callPublish:
			_ = w.try(func() error { return w.engine.Publish(w.set.ctx, c.name.Text, c.data) })
		case callReset:
			clear(w.told)
			clear(w.listened)
			clear(w.failed)
			w.catchUp(<-c.names)
		case callCatchUp:
			w.catchUp(w.set.names())
		case callSync:
			w.syncs = append(w.syncs, c.reached)
		case callListen:
			w.listen(c.listening)
		}
		if w.flushDue() {
			_ = w.flush()
		}
	}
}

// flushDue lets the subscriptions that are queued share one round trip to the broker.
func (w *worker) flushDue() bool {
	if len(w.syncs) == 0 && !w.unflushed {
		return false
	}
	w.set.mu.Lock()
	defer w.set.mu.Unlock()
	_, batches := w.engine.(flusher)
	return !batches || len(w.queue) == 0 || w.queue[0].kind == callPublish || len(w.syncs) >= maxSyncsPerFlush || !w.attached
}

func (w *worker) flush() (err error) {
	if e, batches := w.engine.(flusher); batches && w.unflushed {
		err = w.try(func() error { return e.Flush(w.set.ctx) })
	}
	for _, reached := range w.syncs {
		reached()
	}
	w.syncs, w.unflushed = nil, false
	return err
}

func (w *worker) catchUp(names []shard.Name) {
	gone := maps.Clone(w.told)
	for _, name := range names {
		delete(gone, name)
		w.tell(name, true)
	}
	for name := range gone {
		w.tell(name, false)
	}
}

func (w *worker) tell(name shard.Name, present bool) {
	if w.told[name] == present {
		return
	}
	w.told[name] = true
	if !present {
		delete(w.told, name)
	}
	if !w.listened[name] {
		w.change(name, present)
	}
}

func (w *worker) change(name shard.Name, present bool) {
	w.unflushed = true
	method := w.engine.Unsubscribe
	if present {
		method = w.engine.Subscribe
	}
	err := w.try(func() error { return method(w.changing, name.Text, name.Pattern) })
	delete(w.failed, name)
	if err != nil && present && name.Pattern {
		w.failed[name] = true
	}
}

// try makes a call on the engine. It logs and counts the error that it returns.
func (w *worker) try(fn func() error) error {
	s, err := w.set, errPanicked
	s.server.Metrics.Contain(s.server.Log, "an engine", func() {
		err = fn()
		if err != nil && s.ctx.Err() == nil {
			s.failures.Inc()
			s.server.Log.Warn("an engine failed", "engine", nameOf(w.engine), "cause", err)
		}
	})
	return err
}
