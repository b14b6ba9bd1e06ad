package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// paceEvery is how many missed publications the observer gets between calls of Pace.
const paceEvery = 64

// applier is a Log as its follower's handler.
type applier struct{ *Log }

var errReloaded = fmt.Errorf("%w: the history has been reloaded", store.ErrUnavailable)

// Apply implements log.Handler.
func (l applier) Apply(r log.Record) error {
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
	l.changes = changes
	if err != nil || h.ID != l.state.id && h.ID != 0 {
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
		if own != nil && own.changes[i].done != nil {
			own.changes[i].done(result, err)
		}
	}
	if own != nil {
		close(own.applied)
	}
}

func everyTopic(string) bool { return true }

// Missing implements log.Handler. This node has fallen behind a trim of the log, or a record is lost.
func (l applier) Missing(ctx context.Context, seq uint64) (uint64, error) {
	l.applying.Lock()
	defer l.applying.Unlock()
	var err error
	if seq > l.state.position {
		err = l.reload(ctx, seq)
	}
	return l.state.position, err
}

// Rewound implements log.Handler. It writes a tick that claims to have seen more than the log holds. That gives the
// history a new id (see state.begin), and makes the writer call rewind.
func (l applier) Rewound(ctx context.Context, _ uint64) {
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
	s.countOwners(l.opts.Owner)
	type missedEntry struct {
		Entry
		topic *topic
	}
	var missed []missedEntry
	had, lost, affected := l.visible, true, everyTopic
	if s.id == l.state.id && s.serial >= had {
		affected = func(name string) bool { return s.lookup(name).dropped > had }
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
