package log

import (
	"context"
	"fmt"
	"math"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// PageRecords is the most records that a walk brings into memory at a time.
const PageRecords = 512

// Each calls visit, in order, for the messages that match the suffix filter with sequences from first to last. It stops
// at an unreadable record, and returns the first sequence that it has not passed.
func (st *Stream) Each(ctx context.Context, filter string, first, last uint64, visit func(Record) error) (next uint64, err error) {
	const pageBytes = 256 << 10
	for first <= last {
		page, err := store.RetryValue(ctx, st.store, func(ctx context.Context) ([]Record, error) {
			return st.Scan(ctx, filter, first, int(min(PageRecords-1, last-first))+1, pageBytes)
		})
		if err != nil || len(page) == 0 {
			return first, err
		}
		for _, msg := range page {
			if msg.Seq > last {
				return msg.Seq, nil
			}
			if err := visit(msg); err != nil {
				return msg.Seq, err
			}
			first = msg.Seq + 1
		}
	}
	return first, nil
}

// Walk calls visit, in order, for each record that the stream had in the given state and that is still readable. It
// stops at visit's first error. Unlike [Stream.Each], it goes on past an unreadable record.
func (st *Stream) Walk(ctx context.Context, state jetstream.StreamState, visit func(Record) error) (err error) {
	for next, read := state.FirstSeq, uint64(0); err == nil && next <= state.LastSeq && read < state.Msgs; next++ {
		next, err = st.Each(ctx, Everything, next, state.LastSeq, func(r Record) error {
			read++
			return visit(r)
		})
	}
	return err
}

// Reading is the outcome of [Stream.All].
type Reading struct {
	// End is a sequence up to which no change was missed.
	End uint64
	// Damage says that records are lost or unreadable. The second can be told only of a stream that did not change meanwhile.
	Damage error
}

// All calls visit for every message, in order, and stops at its first error. It reads on past End, and so finds a
// message that is replaced meanwhile.
func (st *Stream) All(ctx context.Context, visit func(Record) error) (Reading, error) {
	acknowledged := st.mark.Value()
	before, err := st.CurrentState(ctx)
	if err != nil {
		return Reading{}, err
	}
	var count uint64
	_, err = st.Each(ctx, Everything, 1, math.MaxUint64, func(r Record) error {
		count++
		return visit(r)
	})
	if err != nil {
		return Reading{}, err
	}
	// JetStream cuts a damaged file off when it first reads it, and corrects the state a moment later. Until then the
	// count shows the damage, as it does for a message that fails its checksum.
	reading := Reading{End: before.LastSeq}
	after, err := st.CurrentState(ctx)
	switch {
	case err != nil:
	case after.LastSeq < acknowledged:
		reading.Damage = fmt.Errorf("stream %s: %w", st.Name, st.mark.Check(after.LastSeq))
	case after.NumSubjects > after.Msgs: // a write to such a subject would hang the server
		reading.Damage = fmt.Errorf("%w: stream %s has lost records that its index still lists", store.ErrDamaged, st.Name)
	case count < after.Msgs && after.LastSeq == before.LastSeq && after.Msgs == before.Msgs:
		reading.Damage = fmt.Errorf("%w: %d of the %d records in stream %s cannot be read", store.ErrDamaged, after.Msgs-count, after.Msgs, st.Name)
	}
	return reading, err
}

// Clear empties a stream, and forgets what it has lost. That is the only way to be rid of a record that
// JetStream cannot read.
func (st *Stream) Clear(ctx context.Context) error {
	err := st.store.Retry(ctx, func(ctx context.Context) error { return st.Purge(ctx, Everything, 0) })
	if err == nil {
		st.mark.Set(0)
	}
	return err
}
