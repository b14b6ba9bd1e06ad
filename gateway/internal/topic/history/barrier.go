package history

import (
	"context"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
	"github.com/signalbox-gateway/signalbox/shard"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// Attend implements hub.History.
func (h *History) Attend(names []shard.Name) (current bool) {
	o := h.open.Load()
	if o == nil {
		return true
	}
	current = true
	for _, f := range o.feeds {
		if slices.ContainsFunc(names, f.concerns) {
			current = f.partition.Use() && !f.waking() && current
		}
	}
	return current
}

// waking reports whether the feed has yet to pass over what was published while its partition slept. A subscriber
// would be told a position before those publications, and not get them.
func (f *feed) waking() bool {
	woken := f.partition.Woken()
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.queue) > 0 && (f.queue[0].broken != nil || f.queue[0].Last().Serial <= woken.Serial)
}

// Barrier implements hub.History.
func (h *History) Barrier(names []shard.Name, done func(error)) {
	o := h.open.Load()
	if o == nil {
		done(nil) // nothing has been stored
		return
	}
	go func() { done(h.explain(o.barrier(o.ctx, names))) }()
}

func (o *opened) barrier(ctx context.Context, names []shard.Name) error {
	wanted := func(topic string) bool {
		return names == nil || slices.ContainsFunc(names, func(name shard.Name) bool {
			return name.Text == topic || name.Pattern && glob.Match(name.Text, topic)
		})
	}
	for _, f := range o.feeds {
		if names != nil && !slices.ContainsFunc(names, f.concerns) {
			continue
		}
		if err := f.partition.Sync(ctx); err != nil {
			return err
		}
		if err := f.awaitDelivery(ctx, wanted); err != nil {
			return err
		}
	}
	return nil
}

// awaitDelivery returns when the feed has delivered all that the partition now has of the wanted topics.
func (f *feed) awaitDelivery(ctx context.Context, wanted func(topic string) bool) error {
	head := f.partition.Head()
	return f.open.await(ctx, func() bool {
		at, settled := f.settled()
		behind := func(l lag) bool { return l.serial < head.Serial && wanted(l.topic) }
		return settled && (at.id != head.ID || at.serial >= head.Serial && !slices.ContainsFunc(at.lags, behind))
	})
}

// await returns once reached, which runs under the gate, is true. The feeds are seldom behind, so they give no signal.
func (o *opened) await(ctx context.Context, reached func() bool) error {
	check := func() bool {
		o.gate.RLock()
		defer o.gate.RUnlock()
		return reached()
	}
	if check() {
		return nil
	}
	const patience = time.Minute
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for range wait.Backoff(ctx, time.Millisecond/4, 50*time.Millisecond) {
		if check() {
			return nil
		}
	}
	return store.Classify(ctx.Err())
}
