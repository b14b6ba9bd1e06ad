package history

import (
	"context"
	"math"
	"slices"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// BreakScope is Break for a part of a pattern's topics.
func (h *History) BreakScope(ctx context.Context, scope stored.Scope) error {
	scope.Spared = scope.Spared.Within(scope.Pattern)
	return h.change(func(o *opened) error { return o.Break(ctx, scope) })
}

// HasTopicBeyond reports whether the history has a topic that is not selected.
func (h *History) HasTopicBeyond(selected glob.Selection) bool {
	o := h.open.Load()
	return o != nil && slices.ContainsFunc(o.Partitions, func(p *stored.Partition) bool {
		return slices.ContainsFunc(p.WrittenAfter(0, math.MaxInt), func(topic string) bool { return !selected.Has(topic) })
	})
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
