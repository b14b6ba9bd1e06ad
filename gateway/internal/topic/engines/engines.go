// Package engines keeps brokers informed of a gateway's subscriptions, and
// passes publications to them. Each engine is called from one goroutine at a
// time, in order, so a slow or panicking one holds up nobody else.
package engines

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Engine is gateway.Engine.
type Engine interface {
	Subscribe(ctx context.Context, name string, pattern bool) error
	Unsubscribe(ctx context.Context, name string, pattern bool) error
	Publish(ctx context.Context, topic string, data []byte) error
}

// flusher is an engine that can send a run of changes to its broker at once; see WillFlush.
type flusher interface {
	// Flush returns once the broker has the changes made so far.
	Flush(ctx context.Context) error
}

type willFlushKey struct{}

// WillFlush reports whether the context is that of a change which a call of the engine's Flush will follow.
func WillFlush(ctx context.Context) bool { return ctx.Value(willFlushKey{}) != nil }

const (
	// callWeight is what any call counts towards an engine's queue.
	callWeight = 64
	// SyncTimeout is the longest that a client's subscribe waits for the engines.
	SyncTimeout = 1500 * time.Millisecond
)

// Set is a gateway's engines. It is safe for concurrent use and never blocks.
type Set struct {
	// Observer is set before the set is used.
	Observer Observer

	server   *loop.Server
	names    func() []shard.Name
	failures prometheus.Counter
	ctx      context.Context
	cancel   context.CancelFunc

	attached atomic.Int32  // how many engines are
	plain    atomic.Int32  // how many of those cannot confirm
	busy     atomic.Int32  // how many workers have a goroutine
	finished chan struct{} // signalled when one of those ends
	mu       sync.Mutex    // also guards the workers' queues
	workers  map[Engine]*worker
}

// New returns an empty set. names lists all that has a subscriber.
func New(server *loop.Server, names func() []shard.Name) *Set {
	s := &Set{
		server: server, names: names, workers: make(map[Engine]*worker), finished: make(chan struct{}, 1),
		failures: server.Metrics.Counter("engine_errors_total", "Calls on an engine that failed, and its outages."),
	}
	server.Metrics.GaugeFunc("engines_down", "Attached engines that report an error.", s.countDown)
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// Close gives the engines some time for what is queued, then ends the context
// of their calls and makes no more.
func (s *Set) Close(patience time.Duration) {
	if !s.awaitIdle(patience) {
		s.failures.Inc()
		s.server.Log.Warn("stopping before an engine has taken all that was queued for it; see --drain-timeout")
	}
	s.cancel()
}

func (s *Set) awaitIdle(patience time.Duration) bool {
	for timeout := time.After(patience); s.busy.Load() > 0; {
		select {
		case <-s.finished:
		case <-timeout:
			return false
		}
	}
	return true
}

// Attach tells e of every subscription, now and later. If e is attached
// already it is told again only with reset.
func (s *Set) Attach(e Engine, reset bool) {
	// The names are listed here and not on the engine's goroutine, so that what the
	// caller does next reaches the engine as changes. Note's caller holds a lock
	// that listing needs, so mu cannot be held meanwhile.
	names := make(chan []shard.Name, 1)
	s.mu.Lock()
	w := s.workerOf(e)
	lost := reset && w.attached
	reset = reset || !w.attached
	if !w.attached {
		ctx, cancel := context.WithCancel(s.ctx)
		w.attached, w.stopWatching = true, cancel
		s.count(e, 1)
		go s.watch(ctx, e)
	}
	if reset {
		w.resets++
		w.push(call{kind: callReset, names: names})
	}
	s.mu.Unlock()
	if lost {
		s.Observer.Lost()
	}
	if reset {
		names <- s.names()
		s.Observer.Changed()
	}
}

func (s *Set) count(e Engine, step int32) {
	s.attached.Add(step)
	if !confirms(e) {
		s.plain.Add(step)
	}
}

// Detach tells e nothing more. Publications that are queued still go to it.
func (s *Set) Detach(e Engine) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if w := s.workers[e]; w != nil && w.attached {
		w.attached = false
		s.count(e, -1)
		w.stopWatching()
		s.Observer.Lost()
		if !w.running {
			delete(s.workers, e)
		}
	}
}

// Note takes a name's first subscription or last unsubscription.
func (s *Set) Note(name shard.Name, present bool) {
	if !s.Attached() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range s.workers {
		switch {
		case !w.attached || w.behind:
		case w.weight > s.server.Limits.QueueBytes.Max:
			// Stop queueing changes. At this call the engine is told the subscriptions as they are then.
			w.behind = true
			w.push(call{kind: callCatchUp})
		default:
			w.push(call{kind: callChange, name: name, present: present})
		}
	}
}

// Publish queues a call of e's Publish, and keeps data. e need not be attached.
func (s *Set) Publish(e Engine, topic string, data []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	w := s.workerOf(e)
	if err := s.server.Limits.QueueBytes.Check(w.weight); err != nil {
		return err
	}
	w.push(call{kind: callPublish, name: shard.Name{Text: topic}, data: data})
	return nil
}

// Attached reports whether any engine is attached.
func (s *Set) Attached() bool { return s.attached.Load() > 0 }

// Sync calls done, on another goroutine, once each attached engine has acted on the changes noted so far. It waits no
// longer than SyncTimeout, since a broker that is away must not hold up the clients.
func (s *Set) Sync(done func()) {
	var left atomic.Int64
	finish := sync.OnceFunc(done)
	timeout := time.AfterFunc(SyncTimeout, finish)
	reached := func() {
		if left.Add(-1) == 0 && timeout.Stop() {
			go finish()
		}
	}
	left.Store(1)
	defer reached()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range s.workers {
		// An engine that is this far behind would not answer in time, and its queue must not grow.
		if w.attached && w.weight <= s.server.Limits.QueueBytes.Max {
			left.Add(1)
			w.push(call{kind: callSync, reached: reached})
		}
	}
}
