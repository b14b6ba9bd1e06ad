package history

import (
	"context"
	"slices"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
)

// BreakScope is Break for a part of a pattern's topics.
func (h *History) BreakScope(ctx context.Context, scope stored.Scope) error {
	scope.Spared = scope.Spared.Within(scope.Pattern)
	return h.change(func(o *opened) error { return o.Break(ctx, scope) })
}

// Flush waits until this node has no unfinished change to the chosen topics.
func (h *History) Flush(ctx context.Context, chosen func(topic string) bool) error {
	o := h.open.Load()
	if o == nil {
		return nil
	}
	busy := func(p *stored.Partition) bool { return slices.ContainsFunc(p.Unfinished(), chosen) }
	return o.await(ctx, func() bool { return !slices.ContainsFunc(o.Partitions, busy) })
}
