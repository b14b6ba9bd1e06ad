package document

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// announcedBuffer is how many announced messages may wait. What does not fit is fetched instead.
	announcedBuffer = 256
	// logPollInterval is how long a lost announcement goes unnoticed, if no other follows it.
	logPollInterval = time.Second
)

// replayer is the log.Handler that applies the log to this node's copy.
type replayer struct {
	*Document
	partial []byte // the parts read so far of an entry
	growth  int    // of wasted space, since compact was last nudged
}

// load reads the latest snapshot and the log after it, and returns the follower that goes on from there.
func (d *Document) load(ctx context.Context) (*log.Follower, error) {
	r := &replayer{Document: d}
	position, err := r.loadSnapshot(ctx, 0)
	if err != nil {
		return nil, err
	}
	state, err := d.log.State(ctx)
	if err != nil {
		return nil, err
	}
	if state.LastSeq < position {
		return nil, fmt.Errorf("%w: the log ends at change %d, but the snapshot is of change %d", store.ErrDamaged, state.LastSeq, position)
	}
	nudge(d.grown)
	follower := log.NewFollower(d.log, position, r)
	return follower, follower.CatchUp(ctx, state.LastSeq)
}

// Rewound writes an empty entry, whose position shows whether the log is lost or a deposed leader has answered.
func (r *replayer) Rewound(ctx context.Context, _ uint64) { _ = r.submit(ctx, nil) }

// Missing jumps to a snapshot that covers a trimmed message.
func (r *replayer) Missing(ctx context.Context, seq uint64) (uint64, error) {
	position, err := r.loadSnapshot(ctx, seq-1)
	if err == nil && position < seq {
		err = fmt.Errorf("%w: change %d is in neither the log nor a snapshot; restore a backup", store.ErrDamaged, seq)
	}
	return position, err
}

// Apply takes in one message, and applies the entry that it completes.
func (r *replayer) Apply(msg log.Record) error {
	switch {
	case r.rewound.Load():
		return errLogRewound
	case len(msg.Data) == 0:
		return fmt.Errorf("%w: change %d is empty", store.ErrDamaged, msg.Seq)
	}
	flags, entry := msg.Data[0], msg.Data[1:]
	// A first part drops the parts before it: a crash cut their entry short, so it was never acknowledged.
	if flags&firstPart == 0 {
		entry = append(r.partial, entry...)
	}
	if flags&lastPart == 0 {
		r.partial = entry
		return nil
	}
	changes, err := decodeEntry(entry)
	if err != nil {
		return fmt.Errorf("%w: change %d: %w", store.ErrDamaged, msg.Seq, err)
	}
	before := r.Root().Size()
	r.advance(msg.Seq, r.latest.Load().root, changes)
	if r.growth += replayOverhead + len(entry) + max(before-r.Root().Size(), 0); r.growth > logSlack/4 {
		r.growth = 0
		nudge(r.grown)
	}
	return nil
}

// advance makes the version at position, out of root and changes.
func (r *replayer) advance(position uint64, root tree.Value, changes []Change) {
	r.applying.Lock()
	defer r.applying.Unlock()
	for _, change := range changes {
		next, changed := change.Apply(root.Or(tree.EmptyObject))
		if !changed {
			continue
		}
		if root = next; r.observer != nil {
			r.observer(change.Path, root)
		}
	}
	r.partial = nil
	close(r.latest.Swap(&version{root: root, position: position, replaced: make(chan struct{})}).replaced)
}

// loadSnapshot jumps to the latest snapshot if that is ahead of position, and returns the position reached.
func (r *replayer) loadSnapshot(ctx context.Context, position uint64) (uint64, error) {
	var failed snapshot
	for {
		latest, err := r.latestSnapshot(ctx)
		if err != nil || latest.Position <= position {
			return position, err
		}
		root, err := r.readSnapshot(ctx, latest)
		switch {
		case err == nil && root.Exists():
			r.advance(latest.Position, root, []Change{{Value: root}})
			return latest.Position, nil
		case err == nil:
			r.advance(latest.Position, root, nil)
			return latest.Position, nil
		case !errors.Is(err, store.ErrDamaged) || latest == failed:
			return position, err
		}
		failed = latest // another node may have replaced it meanwhile
	}
}
