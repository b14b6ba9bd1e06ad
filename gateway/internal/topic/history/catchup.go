package history

import (
	"cmp"
	"context"
	"math"
	"slices"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// abandon empties the feed's queues. It returns this node's own runs, whose publishers still wait. The caller holds mu.
func (f *feed) abandon() (own []*run) {
	for _, l := range f.lanes {
		for _, r := range l.runs {
			f.orphan(r)
		}
	}
	own = f.orphans
	f.queue, f.lanes, f.orphans, f.lagging, f.runs, f.bytes = nil, map[string]*lane{}, nil, nil, 0, 0
	return own
}

// finish answers the publishers of runs that have not gone out in the usual way.
func (f *feed) finish(own []*run) {
	slices.SortFunc(own, func(a, b *run) int { return cmp.Compare(a.Last().Serial, b.Last().Serial) })
	for _, r := range own {
		f.receipt = hub.Receipt{Position: hub.Position{Epoch: r.Epoch.String()}}
		r.Finish(stored.End)
	}
}

// catchUp delivers what the history has kept of the publications that were not queued, and tells the subscribers of the
// rest. It is for a node that has fallen far behind, or whose partition has slept.
func (f *feed) catchUp(ctx context.Context) (err error) {
	f.mu.Lock()
	target, own := f.newest, f.abandon()
	f.skipped, f.catching = false, true
	f.mu.Unlock()
	defer f.finish(own)

	w := newWalker(f, slices.DeleteFunc(f.hub.Names(), func(name shard.Name) bool { return !f.concerns(name) }))
	w.at = f.at
	w.at.id = cmp.Or(w.at.id, target.id) // a new partition has lost nothing
	if woken := f.partition.Woken(); w.at.id == target.id && w.at.serial < woken.Serial && !w.empty() {
		w.skipTo(min(f.partition.SerialAt(woken.Time), woken.Serial, target.serial))
	}
	err = f.replay(ctx, w, target)

	f.open.gate.Lock()
	defer f.open.gate.Unlock()
	if err == nil {
		f.at = target
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.skipped, f.catching = f.skipped || err != nil, false
	return err
}

func (f *feed) replay(ctx context.Context, w *walker, target place) error {
	if err := w.search(target, true); err != nil {
		return err
	}
	for {
		more, err := w.peek(true)
		if err != nil {
			return err
		}
		f.interruptGaps(w.gaps)
		w.gaps = nil
		if !more {
			return nil
		}
		s := w.take(gateBatch, math.MaxInt64)
		f.open.gate.Lock()
		f.at = s.from
		work, subscribers := f.send(&s)
		f.at = w.at
		f.open.gate.Unlock()
		f.pace(ctx, work+subscribers)
	}
}

// interruptGaps tells the subscribers of names with a gap, and those of the patterns that match such a topic.
func (f *feed) interruptGaps(gaps []shard.Name) {
	gaps = slices.DeleteFunc(gaps, func(gap shard.Name) bool { return !gap.Pattern && f.hub.Rules().For(gap.Text).Latest })
	if len(gaps) == 0 {
		return
	}
	for _, gap := range gaps {
		f.hub.Interrupt(gap)
	}
	for _, name := range f.hub.Names() {
		matches := func(gap shard.Name) bool { return !gap.Pattern && glob.Match(name.Text, gap.Text) }
		if name.Pattern && slices.ContainsFunc(gaps, matches) {
			f.hub.Interrupt(name)
		}
	}
}

// interruptBroken tells the subscribers that a break concerns.
func (f *feed) interruptBroken(b *stored.Break) {
	if b.Delivered || f.partition.Woken().Predates(b.Serial, b.Time) {
		return
	}
	for _, name := range f.hub.Names() {
		matches := name.Pattern && b.Overlaps(name.Text) || !name.Pattern && b.Has(name.Text)
		if matches && f.concerns(name) {
			f.hub.Interrupt(name)
		}
	}
}
