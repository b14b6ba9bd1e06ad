package revocations

import (
	"context"
	"maps"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// handler is a List as its follower sees it.
type handler List

func (h *handler) Apply(record log.Record) error {
	e, err := h.streams.main.decode(record)
	if err != nil { // the next repair removes it, and later revocations must not wait for that
		h.streams.store.Logger.Error("passing over a damaged revocation", "error", err)
		return nil
	}
	h.mu.Lock()
	old := h.entries[e.User]
	isNew := !e.is(old) && !e.precedes(old) // a read of the whole stream may have gone further
	if isNew {
		h.entries[e.User] = e
	}
	h.mu.Unlock()
	if isNew {
		h.announce(old, e)
	}
	return nil
}

// announce calls onRevoked if e refuses tokens that old did not.
func (h *handler) announce(old, e entry) {
	now := (*List)(h).now()
	if e.active(now) && (!old.active(now) || e.Before.After(old.Before)) {
		h.onRevoked(e.User)
	}
}

func (h *handler) Missing(ctx context.Context, seq uint64) (uint64, error) {
	found, err := h.streams.repair(ctx, nil)
	if found.entries == nil {
		return 0, err
	}
	(*List)(h).reportRepair(ctx, err)
	if found.beyondRepair() {
		found.merge(h.remembered())
	}
	h.adopt(found.entries)
	return max(seq, found.main.end), nil
}

// Rewound stores again what this node remembers, as the copy may have lost its end too.
func (h *handler) Rewound(ctx context.Context, _ uint64) {
	found, err := h.streams.repair(ctx, h.remembered())
	(*List)(h).reportRepair(ctx, err)
	if err == nil { // else the follower calls again
		h.adopt(found.entries)
		h.follower.Reset(found.main.end)
	}
}

func (h *handler) remembered() map[string]entry {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return maps.Clone(h.entries)
}

// adopt replaces the list's entries.
func (h *handler) adopt(entries map[string]entry) {
	own := maps.Clone(entries)
	h.mu.Lock()
	old := h.entries
	h.entries = own
	h.mu.Unlock()
	for user, e := range entries {
		h.announce(old[user], e)
	}
}
