package revocations

import (
	"context"
	"maps"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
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
