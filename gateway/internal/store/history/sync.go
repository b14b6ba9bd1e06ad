package history

import (
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// syncWaiters holds the callers of Sync who wait for the next look at the log's end.
type syncWaiters struct {
	wake chan struct{}

	mu      sync.Mutex
	waiting []func(error)
	closed  bool
}

// Sync calls done when this node has every change that was acknowledged, on any node, before the call. Callers that
// wait together share one request to the store. done must not block, and may be called before Sync returns.
func (l *Log) Sync(done func(error)) {
	if !l.store.Shared() {
		done(nil) // the only node acknowledges a change after it has applied it
		return
	}
	b := &l.syncWaiters
	b.mu.Lock()
	closed := b.closed
	if !closed {
		b.waiting = append(b.waiting, done)
	}
	b.mu.Unlock()
	store.Wake(b.wake)
	if closed {
		done(store.ErrClosing)
	}
}

func (l *Log) serveSyncs() {
	for b, closed := &l.syncWaiters, false; !closed; {
		select {
		case <-b.wake:
		case <-l.ctx.Done():
			closed = true
		}
		b.mu.Lock()
		waiting := b.waiting
		b.waiting, b.closed = nil, closed
		b.mu.Unlock()
		if len(waiting) == 0 {
			continue
		}
		err := l.follower.Sync(l.ctx)
		if l.ctx.Err() != nil {
			err = store.ErrClosing
		}
		for _, done := range waiting {
			done(err)
		}
	}
}
