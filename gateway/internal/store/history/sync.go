package history

import (
	"context"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// newSyncs returns the queue of the callers of Sync who wait for the next look at the log's end.
func (l *Log) newSyncs() *log.Writer[func(error)] {
	return log.NewWriter(log.WriteRules[func(error)]{
		Commit: func(ctx context.Context, _ []func(error)) error { return l.follower.Sync(ctx) },
		Finish: func(done func(error), err error) { done(err) },
	})
}

// Sync calls done when this node has every change that was acknowledged, on any node, before the call. Callers that
// wait together share one request to the store. done must not block, and may be called before Sync returns.
func (l *Log) Sync(done func(error)) {
	if !l.store.Shared() {
		done(nil) // the only node acknowledges a change after it has applied it
		return
	}
	if err := l.syncs.Submit(0, func() (func(error), error) { return done, nil }); err != nil {
		done(err)
	}
}
