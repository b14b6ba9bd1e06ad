package recorder

import (
	"context"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/engines"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// active reports whether publications from engines can be missing from a stored topic.
func (r *Recorder) active() bool {
	return r.started.Load() && r.hub.Rules().AnyStored() && (r.leased.Load() || r.engines.Attached())
}

// covered reports whether the holder is known to have tried every stored pattern.
func (r *Recorder) covered() bool {
	c := r.coverage.Load()
	return c != nil && len(without(c.unheard(r.patterns()), c.Refused)) == 0
}

// Settle waits until the present rules' topics are being recorded, or an outage is known, or ctx ends.
func (r *Recorder) Settle(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, roundTimeout)
	defer cancel()
	for range wait.Backoff(ctx, time.Millisecond, 50*time.Millisecond) {
		if !r.active() {
			return
		}
		settled := make(chan bool, 1)
		r.confirm(func(c *coverage, err error) { settled <- err != nil || c == nil || c.inOutage() || r.covered() })
		select {
		case done := <-settled:
			if done {
				return
			}
		case <-ctx.Done():
		}
	}
}

// unsettled reports whether a new subscriber of a stored topic could be ahead of the holder's subscriptions.
func (r *Recorder) unsettled() bool { return r.active() && !r.covered() }

// Attached implements hub.Engines.
func (r *Recorder) Attached() bool { return r.engines.Attached() || r.unsettled() }

// Sync implements hub.Engines.
func (r *Recorder) Sync(done func()) {
	if !r.unsettled() {
		r.engines.Sync(done)
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), engines.SyncTimeout)
	r.engines.Sync(func() {
		go func() {
			defer cancel()
			r.Settle(ctx)
			done()
		}()
	})
}
