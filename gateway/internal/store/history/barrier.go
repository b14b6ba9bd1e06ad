package history

import "sync"

// barrier holds the callers of Sync who wait for the next look at the log's end.
type barrier struct {
	wake chan struct{}

	mu      sync.Mutex
	waiting []func(error)
	closed  bool
}

// Sync calls done when this node has every change that was acknowledged, on any node, before the call. Callers that
// wait together share one question to the store. done must not block, and may be called before Sync returns.
//
// A leader that has been deposed and does not know yet may answer from old data. Confirm does not have that weakness.
func (l *Log) Sync(done func(error)) {
	if !l.store.Shared() {
		done(nil) // the only node acknowledges a change after it has applied it
		return
	}
	b := &l.barrier
	b.mu.Lock()
	closed := b.closed
	if !closed {
		b.waiting = append(b.waiting, done)
	}
	b.mu.Unlock()
	if signal(b.wake); closed {
		done(errClosing)
	}
}

// Confirm is Sync by means of a write.
func (l *Log) Confirm(done func(error)) {
	if !l.store.Shared() {
		done(nil)
	} else if err := l.Submit(Change{Kind: kindTick}, func(_ Result, err error) { done(err) }); err != nil {
		done(err)
	}
}

func (l *Log) runBarriers() {
	for b, closed := &l.barrier, false; !closed; {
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
		err := l.catchUp()
		for _, done := range waiting {
			done(err)
		}
	}
}

func (l *Log) catchUp() error {
	stream, err := l.streams.Log.State(l.ctx)
	if err == nil && l.follower.Position() < stream.LastSeq {
		err = l.follower.CatchUp(l.ctx, stream.LastSeq)
	}
	if err != nil && l.ctx.Err() != nil {
		return errClosing
	}
	return err
}
