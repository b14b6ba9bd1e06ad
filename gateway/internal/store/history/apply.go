package history

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// Appended is consecutive publications of one topic that have just been stored.
type Appended struct {
	Topic string
	Epoch Epoch

	extent extent
	// These are set if this node wrote the publications.
	body   []byte
	queued []queuedChange
}

// First returns the place of the first publication.
func (a *Appended) First() Place {
	return Place{a.extent.first(), a.extent.serial - uint64(a.extent.span) + 1}
}

// Last returns the place of the last.
func (a *Appended) Last() Place { return a.extent.place() }

// Time returns when they were stored.
func (a *Appended) Time() int64 { return a.extent.time }

// Record returns the sequence of their record.
func (a *Appended) Record() uint64 { return a.extent.seq }

// Size returns their bytes.
func (a *Appended) Size() int { return int(a.extent.size) }

// Own reports whether this node wrote them. They can then be read at no cost.
func (a *Appended) Own() bool { return a.body != nil }

// Finish gives this node's callers of Append their results, for the publications up to an offset.
func (a *Appended) Finish(offset uint64) {
	for len(a.queued) > 0 {
		left := uint64(len(a.queued) - 1)
		place := Place{a.extent.last - left, a.extent.serial - left}
		if place.Offset > offset {
			return
		}
		a.queued[0].finish(Result{Topic: a.Topic, Epoch: a.Epoch, Place: place}, nil)
		a.queued = a.queued[1:]
	}
}

// applier is a Partition as its follower's handler.
type applier struct{ *Partition }

var errReloaded = fmt.Errorf("%w: the history has been reloaded", store.ErrUnavailable)

// Apply implements log.Handler.
func (p applier) Apply(r log.Record) error {
	p.applying.Lock()
	defer p.applying.Unlock()
	if r.Seq <= p.state.position {
		return nil // a reload has taken it in
	}
	if r.Seq != p.state.position+1 {
		return errReloaded
	}
	h, changes, err := decodeRecord(p.changes[:0], r)
	defer func() { clear(changes) }()
	if errors.Is(err, store.ErrNewerFormat) {
		return err
	}
	p.changes = changes
	if err != nil || h.ID != p.state.id && h.ID != 0 {
		// The record is unreadable, or its writer and this node disagree on the partition's id. Reload from the store.
		return p.reload(p.history.ctx, r.Seq)
	}
	p.applyRecord(r.Seq, &h, changes)
	p.streams.KeepRoom(p.state.roomToCompact())
	p.history.keeper.note(p.Partition, p.state)
	return nil
}

// applyRecord takes the lock for one change at a time, so that no reader waits for a whole record.
func (p *Partition) applyRecord(seq uint64, h *header, changes []change) {
	s := p.state
	p.mu.Lock()
	id := s.id
	a, fresh := s.begin(seq, h)
	if s.id != id {
		p.observer.Reloaded(s.id, s.serial)
	}
	p.mu.Unlock()
	if !fresh {
		return
	}
	var own batch
	if claimed := p.writer.claim(h); claimed != nil {
		defer close(claimed.applied)
		own = *claimed
		p.history.cache.putBody(message{p.Index, true, seq, a.tag}, own.body)
	}
	take := func(count int) (queued []queuedChange) {
		count = min(count, len(own.queued))
		queued, own.queued = own.queued[:count], own.queued[count:]
		return queued
	}
	var outcomes []func() // which run without the lock
	a.appended = func(t *topic, e extent) {
		p.observer.Stored(Appended{Topic: t.name, Epoch: s.epochOf(t), extent: e, body: own.body, queued: take(int(e.span))})
	}
	a.settled = func(result Result, err error) {
		if queued := take(1); len(queued) > 0 {
			outcomes = append(outcomes, func() { queued[0].finish(result, err) })
		}
	}
	for i := range changes {
		p.mu.Lock()
		a.apply(&changes[i])
		if changes[i].kind == kindBreak {
			p.observer.Broken(s.breaks[len(s.breaks)-1])
		}
		p.mu.Unlock()
	}
	for _, finish := range outcomes {
		finish()
	}
}

// Missing implements log.Handler. This node has fallen behind a trim of the log, or a record is lost.
func (p applier) Missing(ctx context.Context, seq uint64) (uint64, error) {
	p.applying.Lock()
	defer p.applying.Unlock()
	var err error
	if seq > p.state.position {
		err = p.reload(ctx, seq)
	}
	return p.state.position, err
}

// Rewound implements log.Handler. It writes a tick that claims to have seen more than the log holds. That gives the
// partition a new id (see state.begin), and makes the writer call rewind.
func (p applier) Rewound(ctx context.Context, _ uint64) {
	p.writer.seen.Store(math.MaxUint64)
	_ = p.ensureID(ctx) // the follower calls again
}

// rewind starts again from what the store has, which is record seq at least.
func (p *Partition) rewind(ctx context.Context, seq uint64) error {
	p.applying.Lock()
	err := p.reload(ctx, seq)
	position := p.state.position
	p.applying.Unlock()
	p.follower.Reset(position)
	return err
}

// reload replaces the index with the store's. The caller holds p.applying.
func (p *Partition) reload(ctx context.Context, atLeast uint64) error {
	s, err := load(ctx, p.history.store, p.streams.Snapshots, atLeast)
	if err != nil {
		return err
	}
	if s.id != p.state.id && p.state.id != 0 {
		p.history.store.Logger.Error("the store has lost history; the epoch of a partition's topics has changed", "partition", p.Index)
	}
	s.freed += p.state.freed
	p.mu.Lock()
	defer p.mu.Unlock()
	p.state = s
	p.observer.Reloaded(s.id, s.serial)
	return nil
}
