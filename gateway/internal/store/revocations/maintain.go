package revocations

import (
	"context"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	maintainInterval = time.Minute
	// restRatio keeps the reading of a long list to a hundredth of the time.
	restRatio = 100
)

// maintain looks for damage, and purges what has surely expired. The rest of what has expired stays until its room is
// needed, so a clock that was wrong for a while has deleted nothing.
func (l *List) maintain(ctx context.Context) {
	var nextRepair time.Time
	for wait.Sleep(ctx, maintainInterval) {
		if start := time.Now(); start.After(nextRepair) {
			_, err := l.streams.repair(ctx, nil)
			l.reportRepair(ctx, err)
			if err == nil {
				nextRepair = start.Add(restRatio * time.Since(start))
			}
		}
		outlived := slices.DeleteFunc(slices.Collect(l.filter(false)), func(e entry) bool { return !e.outlived() })
		_ = l.purge(ctx, outlived) // tried again next time
	}
}

// reportRepair logs why a repair has failed, unless that is an outage, which has its own report.
func (l *List) reportRepair(ctx context.Context, err error) {
	if err != nil && !store.Unanswered(err) && ctx.Err() == nil {
		l.streams.store.Logger.Error("cannot keep two whole copies of the revocations", "error", err)
	}
}

// purge removes entries from the streams, and then from memory.
func (l *List) purge(ctx context.Context, expired []entry) error {
	for _, e := range expired {
		if err := l.streams.remove(ctx, e); err != nil {
			return err
		}
		l.mu.Lock()
		if l.entries[e.User].is(e) {
			delete(l.entries, e.User)
		}
		l.mu.Unlock()
	}
	return nil
}
