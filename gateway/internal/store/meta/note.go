package meta

import (
	"context"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// A note is a small value that the nodes of a cluster share. It is not backed up.

const notePrefix = "note."

// Note returns a note's latest value, or nil if it has none.
func (m *Meta) Note(ctx context.Context, name string) ([]byte, error) {
	note, err := store.RetryValue(ctx, m.store, func(ctx context.Context) (log.Record, error) { return m.lastNote(ctx, name) })
	return note.Data, err
}

// UpdateNote replaces a note by compare-and-set. It may call change several times, also on its own result.
func (m *Meta) UpdateNote(ctx context.Context, name string, change func(old []byte) []byte) error {
	return m.stream.Update(ctx, func(ctx context.Context) error {
		old, err := m.lastNote(ctx, name)
		if err == nil {
			_, err = m.stream.Write(ctx, log.After(old.Seq, m.stream.Message(notePrefix+name, change(old.Data))))
		}
		return err
	})
}

func (m *Meta) lastNote(ctx context.Context, name string) (log.Record, error) {
	note, err := m.stream.Last(ctx, notePrefix+name)
	return note, log.IgnoreNotFound(err)
}
