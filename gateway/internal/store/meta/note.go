package meta

import (
	"context"
	"errors"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// A note is a small value that the nodes of a cluster share. It is not backed up.

const notePrefix = "note."

// Note returns a note's latest value, or nil if it has none.
func (m *Meta) Note(ctx context.Context, name string) (value []byte, err error) {
	err = m.store.Retry(ctx, func(ctx context.Context) error {
		note, err := m.lastNote(ctx, name)
		value = note.Data
		return err
	})
	return value, err
}

// UpdateNote replaces a note by compare-and-set. It may call change several times, also on its own result.
func (m *Meta) UpdateNote(ctx context.Context, name string, change func(old []byte) []byte) error {
	for {
		err := m.store.Retry(ctx, func(ctx context.Context) error {
			old, err := m.lastNote(ctx, name)
			if err == nil {
				_, err = m.stream.Write(ctx, log.After(old.Seq, m.stream.Message(notePrefix+name, change(old.Data))))
			}
			return err
		})
		if !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
}

func (m *Meta) lastNote(ctx context.Context, name string) (log.Record, error) {
	note, err := m.stream.Last(ctx, notePrefix+name)
	if errors.Is(err, store.ErrNotFound) {
		return log.Record{}, nil
	}
	return note, err
}
