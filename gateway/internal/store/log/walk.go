package log

import (
	"context"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// Walk calls visit, in order, for each record that the stream had in the given state and that is still readable. It
// stops at visit's first error. Unlike [Stream.Each], it goes on past an unreadable record.
func (st *Stream) Walk(ctx context.Context, state jetstream.StreamState, visit func(Record) error) error {
	const pageBytes = 1 << 20
	for next, read := state.FirstSeq, uint64(0); next <= state.LastSeq && read < state.Msgs; {
		page, err := store.RetryValue(ctx, st.store, func(ctx context.Context) ([]Record, error) {
			return st.Scan(ctx, Everything, next, PageRecords, pageBytes)
		})
		if err != nil {
			return err
		}
		next++ // an unreadable record gives an empty page
		for _, r := range page {
			if r.Seq > state.LastSeq {
				return nil
			}
			if err := visit(r); err != nil {
				return err
			}
			next, read = r.Seq+1, read+1
		}
	}
	return nil
}
