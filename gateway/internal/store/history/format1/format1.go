// Package format1 reads the history of stored format 1, for a migration or a backup. That history is one log, whose
// records are replayed on its latest snapshot. It is held in memory, as the release that wrote it did.
package format1

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// LogKind is the kind of the log's stream.
	LogKind      = "history"
	snapshotKind = "history_snapshots"
	// fenceSubject is that of the record which [Streams.Fence] writes.
	fenceSubject = "fence"
)

// ErrWritten says that the log has grown since it was loaded.
var ErrWritten = errors.New("the history has been written to meanwhile")

// Streams are the log and its snapshots.
type Streams struct {
	log.Snapshots
	store *store.Store
}

// Open returns nil if the store has no history of format 1.
func Open(ctx context.Context, s *store.Store) (*Streams, error) {
	if exists, err := log.MayExist(ctx, s, LogKind); !exists {
		return nil, err
	}
	streams, err := log.OpenSnapshots(ctx, s, LogKind, snapshotKind)
	// The node never uses them again, so an operator may delete them while it runs.
	s.Untrack(LogKind)
	s.Untrack(snapshotKind)
	return &Streams{streams, s}, err
}

// Load returns the store's history of format 1, which is empty if there is none.
func Load(ctx context.Context, s *store.Store) (*History, error) {
	streams, err := Open(ctx, s)
	if err != nil || streams == nil {
		return newHistory(), err
	}
	return streams.Load(ctx)
}

// Load returns the history with every change that was acknowledged before the call.
func (st *Streams) Load(ctx context.Context) (*History, error) {
	ld := &loader{Streams: st, history: newHistory()}
	if err := ld.loadSnapshot(ctx); err != nil {
		return nil, err
	}
	state, err := st.Log.CurrentState(ctx)
	if err != nil {
		return nil, err
	}
	if state.LastSeq < ld.history.Position {
		return nil, fmt.Errorf("%w: %s ends at record %d, but its snapshot is of record %d",
			store.ErrDamaged, st.Log.Name, state.LastSeq, ld.history.Position)
	}
	err = log.NewFollower(st.Log, ld.history.Position, ld).CatchUp(ctx, state.LastSeq)
	if err != nil && !errors.Is(err, errFenced) {
		return nil, err
	}
	h := ld.history
	last, err := store.RetryValue(ctx, st.store, func(ctx context.Context) (log.Record, error) {
		return st.Log.Get(ctx, log.Query{Seq: max(h.Position, 1)}) // a trim keeps the snapshot's own record
	})
	if r := decodeRecord(last.Data); r != nil {
		ld.ttl = r.TTL
	}
	h.TTL = time.Duration(ld.ttl)
	if err := log.IgnoreNotFound(err); err != nil || st.store.ReadOnly {
		return h, err
	}
	// This mark outlasts an operator's acceptance of a loss, after which offsets would be given twice.
	written, err := st.store.OpenMark(st.Log.Name+".written", 0)
	if written.Value() > h.Position {
		h.ID = 0
	}
	return h, err
}

// Fence ends the log after record position, or fails with ErrWritten. It may be repeated.
//
// The fence is a record of a later version. A node of format 1 acknowledges a change only when it has applied the log up
// to there, and it never gets past such a record.
func (st *Streams) Fence(ctx context.Context, position uint64) error {
	_, err := (&log.Append{Stream: st.Log, Reserved: true}).Send(ctx, func() []*nats.Msg {
		fence := st.Log.Message(fenceSubject, []byte{version + 1})
		fence.Header.Set(jetstream.ExpectedLastSeqHeader, strconv.FormatUint(position, 10))
		return []*nats.Msg{fence}
	})
	if !errors.Is(err, store.ErrConflict) {
		return err
	}
	fence, err := store.RetryValue(ctx, st.store, func(ctx context.Context) (log.Record, error) {
		return st.Log.CurrentLast(ctx, fenceSubject)
	})
	if log.IgnoreNotFound(err) == nil && fence.Seq != position+1 {
		return ErrWritten
	}
	return err
}

// Retire empties the streams for good. A gateway has no permission to delete them. It may be repeated.
func (st *Streams) Retire(ctx context.Context) error {
	for _, stream := range []*log.Stream{st.Log, st.Parts} {
		stream.Config.MaxMsgSize = 1 // in place of the fence, which goes too
		if err := stream.RaiseFormat(ctx); err != nil {
			return err
		}
		if err := stream.Clear(ctx); err != nil {
			return err
		}
	}
	return nil
}

var errFenced = errors.New("the log ends here")

// loader is the log.Handler that replays the log.
type loader struct {
	*Streams
	history *History
	ttl     int64
}

func (ld *loader) loadSnapshot(ctx context.Context) error {
	_, err := ld.Snapshots.Load(ctx, func(snapshot log.Snapshot, content io.Reader) error {
		h, err := decodeSnapshot(content)
		if err == nil && snapshot.Position >= ld.history.Position {
			h.Position, ld.history = snapshot.Position, h
		}
		return err
	})
	return err
}

func (ld *loader) Apply(stored log.Record) error {
	switch r := decodeRecord(stored.Data); {
	case stored.Subject == ld.Log.Root+fenceSubject:
		return errFenced
	case r == nil:
		ld.skip(stored.Seq)
	default:
		ld.ttl = r.TTL
		ld.history.apply(stored.Seq, r)
	}
	return nil
}

func (ld *loader) Missing(ctx context.Context, seq uint64) (uint64, error) {
	// During a backup, a running node may have trimmed the log.
	if err := ld.loadSnapshot(ctx); err != nil || ld.history.Position >= seq {
		return ld.history.Position, err
	}
	state, err := ld.Log.State(ctx)
	if err != nil {
		return 0, err
	}
	ld.skip(max(seq+1, state.FirstSeq) - 1)
	return ld.history.Position, nil
}

// skip passes over records that are lost. Later publications get other offsets than they had, so the id must change.
func (ld *loader) skip(to uint64) {
	h := ld.history
	h.Damage = fmt.Errorf("%w: records %d to %d of stream %s are missing or unreadable", store.ErrDamaged, h.Position+1, to, ld.Log.Name)
	h.Position, h.ID = to, 0
}

func (*loader) Rewound(context.Context, uint64) {}
