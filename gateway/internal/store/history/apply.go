package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// paceEvery is how many missed publications the observer gets between calls of Pace.
const paceEvery = 64

// applier is a Log as its follower's handler.
type applier Log

var errReloaded = fmt.Errorf("%w: the history has been reloaded", store.ErrUnavailable)

// Apply implements log.Handler.
func (a *applier) Apply(r log.Record) error {
	l := (*Log)(a)
	l.opts.Observer.Pace(l.ctx)
	l.applying.Lock()
	defer l.applying.Unlock()
	if r.Seq <= l.state.position {
		return nil // a reload has taken it in
	}
	if r.Seq != l.state.position+1 {
		return errReloaded
	}
	h, changes, err := decodeRecord(l.changes[:0], r.Data)
	defer func() { clear(changes) }()
	if errors.Is(err, store.ErrNewerFormat) {
		return err
	}
	if l.changes = changes; err != nil || h.ID != l.state.id && h.ID != 0 {
		// The record is unreadable, or its writer and this node disagree on the history's id. Reload from the store.
		return l.reload(l.ctx, r.Seq)
	}
	l.applyRecord(r.Seq, &h, changes)
	l.streams.KeepRoom(l.state.bytes())
	return nil
}

// applyRecord takes the lock for one change at a time, so that no reader waits for a whole record.
func (l *Log) applyRecord(seq uint64, h *header, changes []Change) {
	s := l.state
	l.mu.Lock()
	id := s.id
	fresh := s.begin(seq, h)
	if s.id != id && id != 0 {
		l.opts.Observer.Lost(everyTopic)
	}
	l.mu.Unlock()
	if !fresh {
		return
	}
	own := l.writer.claim(h)
	for i := range changes {
		l.mu.Lock()
		result, t, e, err := s.apply(h, &changes[i])
		if t != nil {
			l.visible = e.Serial
			l.opts.Observer.Stored(s.id, t.name, t.epoch, e)
		}
		l.mu.Unlock()
		if own != nil && own.done[i] != nil {
			own.done[i](result, err)
		}
	}
	if own != nil {
		close(own.applied)
	}
}

func everyTopic(string) bool { return true }

// Missing implements log.Handler. This node has fallen behind a trim of the log, or a record is lost.
func (a *applier) Missing(ctx context.Context, seq uint64) (uint64, error) {
	l := (*Log)(a)
	l.applying.Lock()
	defer l.applying.Unlock()
	if seq <= l.state.position {
		return l.state.position, nil
	}
	err := l.reload(ctx, seq)
	return l.state.position, err
}

// Rewound implements log.Handler. It writes a tick that claims to have seen more than the log holds. That gives the
// history a new id (see state.begin), and makes the writer call rewind.
func (a *applier) Rewound(ctx context.Context, _ uint64) {
	l := (*Log)(a)
	l.writer.seen.Store(math.MaxUint64)
	_ = l.tick(ctx) // the follower calls again
}

// rewind starts again from what the store has, which is record seq at least.
func (l *Log) rewind(ctx context.Context, seq uint64) error {
	l.applying.Lock()
	err := l.reload(ctx, seq)
	position := l.state.position
	l.applying.Unlock()
	l.follower.Reset(position)
	return err
}

// reload replaces the state with the store's, and tells the observer what it has missed. The caller holds l.applying.
func (l *Log) reload(ctx context.Context, atLeast uint64) error {
	s, err := load(ctx, l.store, l.streams, atLeast)
	if err != nil {
		return err
	}
	type missedEntry struct {
		Entry
		topic *topic
	}
	var missed []missedEntry
	had, lost, affected := l.visible, true, everyTopic
	if s.id == l.state.id && s.serial >= had {
		affected = func(name string) bool { return s.dropped(name) > had }
		for _, t := range s.topics {
			for _, e := range (Topic{Entries: t.entries}).After(had) {
				missed = append(missed, missedEntry{e, t})
			}
		}
		lost = uint64(len(missed)) < s.serial-had
		slices.SortFunc(missed, func(a, b missedEntry) int { return cmp.Compare(a.Serial, b.Serial) })
	} else {
		l.store.Logger.Error("the store has lost history; every topic's epoch has changed")
		had = s.serial
	}
	l.mu.Lock()
	l.state, l.visible = s, had
	if lost {
		l.opts.Observer.Lost(affected)
	}
	l.mu.Unlock()

	for group := range slices.Chunk(missed, paceEvery) {
		l.opts.Observer.Pace(ctx)
		l.mu.Lock()
		for _, m := range group {
			l.visible = m.Serial
			l.opts.Observer.Stored(s.id, m.topic.name, m.topic.epoch, m.Entry)
		}
		l.mu.Unlock()
	}
	l.mu.Lock()
	l.visible = s.serial
	l.mu.Unlock()
	return nil
}

// load returns the store's history: the latest snapshot and the records after it, up to record atLeast or beyond.
func load(ctx context.Context, s *store.Store, streams log.Snapshots, atLeast uint64) (*state, error) {
	ld := &loader{store: s, streams: streams, state: newState()}
	if err := ld.loadSnapshot(ctx); err != nil {
		return nil, err
	}
	stream, err := streams.Log.State(ctx)
	switch {
	case err != nil:
		return nil, err
	case stream.LastSeq < atLeast:
		return nil, fmt.Errorf("%w: %s answers from old data", store.ErrUnavailable, streams.Log.Name)
	case stream.LastSeq < ld.state.position:
		return nil, fmt.Errorf("%w: %s ends at record %d, but its snapshot is of record %d",
			store.ErrDamaged, streams.Log.Name, stream.LastSeq, ld.state.position)
	}
	err = log.NewFollower(streams.Log, ld.state.position, ld).CatchUp(ctx, stream.LastSeq)
	return ld.state, err
}

// loader is the log.Handler that builds a state which nobody reads yet.
type loader struct {
	store   *store.Store
	streams log.Snapshots
	state   *state
}

func (ld *loader) loadSnapshot(ctx context.Context) error {
	_, err := ld.streams.Load(ctx, func(snapshot log.Snapshot, content io.Reader) error {
		s, err := readState(content)
		if err == nil && snapshot.Position >= ld.state.position {
			s.position, ld.state = snapshot.Position, s
		}
		return err
	})
	return err
}

func (ld *loader) Apply(r log.Record) error {
	h, changes, err := decodeRecord(nil, r.Data)
	switch {
	case errors.Is(err, store.ErrNewerFormat):
		return err
	case err != nil:
		ld.skip(r.Seq)
	case ld.state.begin(r.Seq, &h):
		for i := range changes {
			_, _, _, _ = ld.state.apply(&h, &changes[i]) // the results are only for the node that wrote it
		}
	}
	return nil
}

func (ld *loader) Missing(ctx context.Context, seq uint64) (uint64, error) {
	if err := ld.loadSnapshot(ctx); err != nil || ld.state.position >= seq {
		return ld.state.position, err
	}
	stream, err := ld.streams.Log.State(ctx)
	if err != nil {
		return 0, err
	}
	ld.skip(max(seq+1, stream.FirstSeq) - 1)
	return ld.state.position, nil
}

// skip passes over records that are lost. Later publications get other offsets than they had, so the id must change.
func (ld *loader) skip(to uint64) {
	ld.store.Logger.Error("history records are missing or unreadable", "from", ld.state.position+1, "to", to)
	ld.state.position, ld.state.id = to, 0
}

func (*loader) Rewound(context.Context, uint64) {}
