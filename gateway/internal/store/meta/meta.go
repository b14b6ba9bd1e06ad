// Package meta is the stream that describes a deployment: its node counter, the flag of an unfinished restore, small
// values that the nodes share, and the room that an external store keeps in reserve.
package meta

import (
	"bytes"
	"context"
	"errors"
	"sync"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// restoreFlag is the subject that holds a backup's checksum while it is being restored.
const restoreFlag = "restore"

// ErrHalfRestored keeps a gateway from serving part of a backup.
var ErrHalfRestored = errors.New("a restore into this store has not finished: run it again with the same file")

// Meta is the open stream. Its methods are safe for concurrent use, and block.
type Meta struct {
	store  *store.Store
	stream *log.Stream

	watching sync.Once // begins with this node's first id
}

// Open comes before any other stream is opened, so that a newer format or a half-restored store is refused with
// nothing created. It waits, within ctx, for a cluster that has no leader yet.
func Open(ctx context.Context, s *store.Store) (*Meta, error) {
	m, err := OpenForRestore(ctx, s)
	if err != nil {
		return nil, err
	}
	checksum, err := m.Restoring(ctx)
	if checksum != "" {
		return nil, ErrHalfRestored
	}
	return m, err
}

// OpenForRestore is Open for a store that may be half restored.
func OpenForRestore(ctx context.Context, s *store.Store) (*Meta, error) {
	stream, err := log.Open(ctx, s, store.MetaKind, jetstream.StreamConfig{MaxMsgsPerSubject: 1})
	if err != nil {
		return nil, err
	}
	m := &Meta{store: s, stream: stream}
	if s.Shared() && !s.ReadOnly {
		s.Headroom = &reserve{meta: m}
		if stream.Config.Replicas > 1 {
			s.Admit = (&capacity{meta: m}).admit
		}
	}
	return m, nil
}

// Outdated reports whether the store had an earlier format when it was opened.
func (m *Meta) Outdated() bool { return m.stream.Outdated() }

// RaiseFormat marks the store as one of this binary's format. It is the last step of a migration.
func (m *Meta) RaiseFormat(ctx context.Context) error { return m.stream.RaiseFormat(ctx) }

// Restoring returns the checksum of the backup whose restore has begun and not finished, if any.
func (m *Meta) Restoring(ctx context.Context) (checksum string, err error) {
	return store.RetryValue(ctx, m.store, func(ctx context.Context) (string, error) {
		flag, _, err := m.stream.LastIntact(ctx, restoreFlag)
		return string(flag.Data), log.IgnoreNotFound(err)
	})
}

// SetRestoring records that the restore of a backup has begun or, with an empty checksum, that it has finished.
func (m *Meta) SetRestoring(ctx context.Context, checksum string) error {
	return m.store.Retry(ctx, func(ctx context.Context) error {
		_, err := m.stream.WriteReserved(ctx, m.stream.Message(restoreFlag, []byte(checksum)))
		return err
	})
}

// notePrefix starts the subject of a note: a small value that the nodes of a cluster share. It is not backed up.
const notePrefix = "note."

// Note returns a note's latest value, or nil if it has none.
func (m *Meta) Note(ctx context.Context, name string) ([]byte, error) {
	note, err := store.RetryValue(ctx, m.store, func(ctx context.Context) (log.Record, error) { return m.lastNote(ctx, name) })
	return note.Data, err
}

// CurrentNote is Note for a value that is no older than any acknowledged before the call. Only nil can be stale.
func (m *Meta) CurrentNote(ctx context.Context, name string) ([]byte, error) {
	return store.RetryValue(ctx, m.store, func(ctx context.Context) ([]byte, error) {
		note, err := m.stream.CurrentLast(ctx, notePrefix+name)
		return note.Data, log.IgnoreNotFound(err)
	})
}

// UpdateNote replaces a note by compare-and-set, unless it stays the same. It may call change several times, also on
// its own result.
func (m *Meta) UpdateNote(ctx context.Context, name string, change func(old []byte) []byte) error {
	return m.updateNote(ctx, name, change, m.stream.Write)
}

// UpdateVitalNote is UpdateNote for a note that a full store must still take.
func (m *Meta) UpdateVitalNote(ctx context.Context, name string, change func(old []byte) []byte) error {
	return m.updateNote(ctx, name, change, m.stream.WriteReserved)
}

type writeFunc func(context.Context, ...*nats.Msg) (uint64, error)

func (m *Meta) updateNote(ctx context.Context, name string, change func(old []byte) []byte, write writeFunc) error {
	return m.stream.Update(ctx, func(ctx context.Context) error {
		old, err := m.lastNote(ctx, name)
		if err != nil {
			return err
		}
		if data := change(old.Data); !bytes.Equal(data, old.Data) {
			_, err = write(ctx, log.After(old.Seq, m.stream.Message(notePrefix+name, data)))
		}
		return err
	})
}

func (m *Meta) lastNote(ctx context.Context, name string) (log.Record, error) {
	note, err := m.stream.Last(ctx, notePrefix+name)
	return note, log.IgnoreNotFound(err)
}
