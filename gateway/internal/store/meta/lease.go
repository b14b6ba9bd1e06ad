package meta

import (
	"context"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// Lease is Note with the revision, for a note that says which node does a job. The answer may be stale.
func (m *Meta) Lease(ctx context.Context, name string) (value string, revision uint64, err error) {
	note, err := store.RetryValue(ctx, m.store, func(ctx context.Context) (log.Record, error) { return m.lastNote(ctx, name) })
	return string(note.Data), note.Seq, err
}

// SetLease replaces the lease that has a revision, also in a full store, and returns a higher revision. It fails with
// store.ErrConflict if the lease has changed, which may be through an attempt of its own that got no answer.
func (m *Meta) SetLease(ctx context.Context, name, value string, revision uint64) (uint64, error) {
	return store.RetryValue(ctx, m.store, func(ctx context.Context) (uint64, error) {
		return m.stream.WriteReserved(ctx, log.After(revision, m.stream.Message(notePrefix+name, []byte(value))))
	})
}
