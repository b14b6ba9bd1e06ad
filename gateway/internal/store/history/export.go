package history

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// openToRead returns the store's history with no partition loaded, and creates none.
func openToRead(ctx context.Context, s *store.Store) (*History, error) {
	h := &History{store: s, ctx: ctx, cache: newCache()}
	if exists, err := Exists(ctx, s); !exists {
		return h, err
	}
	all, err := openStreams(ctx, s, 0)
	for i, streams := range all {
		h.Partitions = append(h.Partitions, &Partition{Index: i, history: h, streams: streams})
	}
	return h, err
}

// loadToRead loads an index that has every change that was acknowledged before the call.
func (p *Partition) loadToRead(ctx context.Context) error {
	stream, err := p.streams.Log.CurrentState(ctx)
	if err != nil {
		return err
	}
	s, err := load(ctx, p.history.store, p.streams.Snapshots, stream.LastSeq)
	if err == nil {
		p.state = s
	}
	return err
}

// IsEmpty reports whether no topic has ever been written.
func IsEmpty(ctx context.Context, s *store.Store) (bool, error) {
	h, err := openToRead(ctx, s)
	if err != nil {
		return false, err
	}
	for _, p := range h.Partitions {
		if err := p.loadToRead(ctx); err != nil || len(p.state.topics) > 0 {
			return false, err
		}
	}
	return true, nil
}

// Export writes what the history keeps, for a backup. Other nodes may go on changing it. Its memory is that of an index
// and the cache.
//
// Whatever fails in a partition is passed to failed, and the export goes on if that returns nil. A loss that the history
// has already recorded is no failure, and is written as the gap or break that it is.
func Export(ctx context.Context, s *store.Store, write func(backup.Record) error, failed func(error) error) error {
	h, err := openToRead(ctx, s)
	if err != nil {
		return err
	}
	var breaks []Break
	for _, p := range h.Partitions {
		if err := p.export(ctx, write); err != nil && failed(err) != nil {
			return err
		}
		if p.state != nil {
			breaks, p.state = append(breaks, p.state.breaks...), nil
		}
	}
	slices.SortStableFunc(breaks, func(a, b Break) int { return cmp.Compare(a.Time, b.Time) })
	for _, b := range breaks {
		pattern, scope, _ := strings.Cut(b.text(), scopeSeparator)
		saved := backup.HistoryBreak{Pattern: pattern, Scope: []byte(scope), Time: time.Unix(0, b.Time).UTC()}
		if err := write(backup.Record{HistoryBreak: &saved}); err != nil {
			return err
		}
	}
	return nil
}

// export reports damage only when it has written all that is intact.
func (p *Partition) export(ctx context.Context, write func(backup.Record) error) error {
	if err := p.loadToRead(ctx); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(p.state.topics)) { // the order of the pages that topics share
		if err := cmp.Or(ctx.Err(), p.exportTopic(name, write)); err != nil {
			return err
		}
	}
	if p.state.skipped > 0 {
		return fmt.Errorf("%w: record %d of stream %s is missing or unreadable", store.ErrDamaged, p.state.skipped, p.streams.Log.Name)
	}
	if p.anyLost.Load() {
		return fmt.Errorf("%w: publications of the history's partition %d are missing or unreadable", store.ErrDamaged, p.Index)
	}
	return nil
}

func (p *Partition) exportTopic(name string, write func(backup.Record) error) error {
	run, err := p.After(name, Place{}, true)
	newest, epoch := run.Newest.Offset, run.Epoch.Topic
	if err != nil || newest == 0 { // it has been forgotten meanwhile
		return err
	}
	topic := backup.HistoryTopic{Topic: name, Offset: newest, Dropped: new(run.Gone.Offset)}
	if run.topic.TTL != unknownTTL {
		topic.TTL = run.topic.TTL
	}
	if err := write(backup.Record{HistoryTopic: &topic}); err != nil {
		return err
	}
	for len(run.Entries) > 0 && run.Entries[0].Offset <= newest {
		var last Place
		for _, e := range run.Entries {
			if e.Offset > newest {
				return nil
			}
			saved := backup.Publication{Topic: name, Offset: e.Offset, Time: time.Unix(0, e.Time).UTC(), Body: e.Data}
			if err := write(backup.Record{Publication: &saved}); err != nil {
				return err
			}
			last = e.place()
		}
		run, err = p.After(name, last, true)
		// The next publications are lost, or the topic has dropped them since the export began.
		gone := min(run.Gone.Offset, newest)
		if err != nil || run.Epoch.Topic != epoch || run.Newest.Offset < newest {
			gone, run.Entries = newest, nil
		}
		if gone > last.Offset {
			if err := write(backup.Record{HistoryGap: &backup.HistoryGap{Topic: name, Offset: gone}}); err != nil {
				return err
			}
		}
	}
	return err
}
