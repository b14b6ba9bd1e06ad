package log

import (
	"context"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// rounds lets concurrent callers share one piece of work, which must begin after each of them has called.
type rounds struct {
	turn      chan struct{} // held while a round runs
	begun     *atomic.Uint64
	succeeded uint64 // the number of the latest round that succeeded; guarded by turn
}

func newRounds() rounds { return rounds{turn: make(chan struct{}, 1), begun: new(atomic.Uint64)} }

// join returns nil once a round that began after the call has succeeded. It runs that round itself if need be.
func (r *rounds) join(ctx context.Context, work func() error) error {
	earlier := r.begun.Load()
	select {
	case r.turn <- struct{}{}:
		defer func() { <-r.turn }()
	case <-ctx.Done():
		return store.Classify(ctx.Err())
	}
	if r.succeeded > earlier {
		return nil
	}
	round := r.begun.Add(1)
	err := work()
	if err == nil {
		r.succeeded = round
	}
	return err
}
