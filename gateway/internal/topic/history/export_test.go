package history

import stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"

// SetSlice replaces sliceWork, before Start.
func (h *History) SetSlice(work int) { h.sliceWork = work }

// HoldDeliveries lets publications be stored, and wait for their feeds.
func (h *History) HoldDeliveries() (release func()) {
	gate := &h.open.Load().gate
	gate.Lock()
	return gate.Unlock
}

// Stored returns the history in the store.
func (h *History) Stored() *stored.History { return h.open.Load().History }
