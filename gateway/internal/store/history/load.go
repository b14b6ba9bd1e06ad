package history

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// load returns a partition's index: the latest snapshot and the records after it, up to record atLeast or beyond.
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
	h, changes, err := decodeRecord(nil, r)
	if errors.Is(err, store.ErrNewerFormat) {
		return err
	}
	if err != nil {
		ld.skip(r.Seq)
		return nil
	}
	if a, fresh := ld.state.begin(r.Seq, &h); fresh {
		for i := range changes {
			a.apply(&changes[i])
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

// skip passes over records that are lost.
func (ld *loader) skip(to uint64) {
	ld.store.Logger.Error("history records are missing or unreadable", "from", ld.state.position+1, "to", to)
	ld.state.position, ld.state.skipped = to, to
	ld.state.lose()
}

func (*loader) Rewound(context.Context, uint64) {}
