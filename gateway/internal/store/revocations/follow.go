package revocations

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	maintainInterval = time.Minute
	// restRatio keeps the reading of a long list to a hundredth of the time.
	restRatio = 100
)

// Apply implements log.Handler.
func (l *List) Apply(record log.Record) error {
	e, err := l.streams.main.decode(record)
	if err != nil { // the next repair removes it, and later revocations must not wait for that
		l.streams.store.Logger.Error("passing over a damaged revocation", "error", err)
		return nil
	}
	l.mu.Lock()
	old := l.entries[e.User]
	isNew := !e.is(old) && !e.precedes(old) // a read of the whole stream may have gone further
	if isNew {
		l.entries[e.User] = e
	}
	l.mu.Unlock()
	if isNew {
		l.announce(old, e)
	}
	return nil
}

// announce calls onRevoked if e refuses tokens that old did not.
func (l *List) announce(old, e entry) {
	now := l.now()
	if e.active(now) && (!old.active(now) || e.Before.After(old.Before)) {
		l.onRevoked(e.User)
	}
}

// Missing implements log.Handler.
func (l *List) Missing(ctx context.Context, seq uint64) (uint64, error) {
	found, err := l.streams.repair(ctx, nil)
	if found.entries == nil {
		return 0, err
	}
	l.reportRepair(ctx, err)
	if found.beyondRepair() {
		found.merge(l.remembered())
	}
	l.adopt(found.entries)
	return max(seq, found.main.end), nil
}

// Rewound implements log.Handler. It stores again what this node remembers, as the copy may have lost its end too.
func (l *List) Rewound(ctx context.Context, _ uint64) {
	found, err := l.streams.repair(ctx, l.remembered())
	l.reportRepair(ctx, err)
	if err == nil { // else the follower calls again
		l.adopt(found.entries)
		l.follower.Reset(found.main.end)
	}
}

func (l *List) remembered() map[string]entry {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return maps.Clone(l.entries)
}

// adopt replaces the list's entries.
func (l *List) adopt(entries map[string]entry) {
	own := maps.Clone(entries)
	l.mu.Lock()
	old := l.entries
	l.entries = own
	l.mu.Unlock()
	for user, e := range entries {
		l.announce(old[user], e)
	}
}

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
