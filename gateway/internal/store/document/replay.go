package document

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// maxPendingAnnouncements is how many announcements (see log.Follower) may wait. What does not fit is fetched
	// instead.
	maxPendingAnnouncements = 256
	// pollInterval is how long a lost announcement goes unnoticed, if no other follows it.
	pollInterval = time.Second
)

// replayer is the log.Handler that applies the log to this node's copy.
type replayer struct {
	*Document
	partial []byte // the parts read so far of an entry
	growth  int    // of wasted space, since the compactor was last woken

	reloadFailed bool // and that has been logged
}

// replay reads the latest snapshot and the log after it, and makes the follower that goes on from there.
func (d *Document) replay(ctx context.Context) error {
	r := &replayer{Document: d}
	position, err := r.loadSnapshot(ctx, 0)
	if err != nil {
		return err
	}
	state, err := d.log.CurrentState(ctx)
	if err != nil {
		return err
	}
	if state.LastSeq < position {
		return fmt.Errorf("%w: the log ends at change %d, but the snapshot is of change %d", store.ErrDamaged, state.LastSeq, position)
	}
	d.follower = log.NewFollower(d.log, position, r)
	return d.follower.CatchUp(ctx, state.LastSeq)
}

// Rewound replaces this node's copy by what the store has now, which is what a node that starts would serve.
func (r *replayer) Rewound(ctx context.Context, _ uint64) {
	stored, err := load(ctx, r.store, r.snapshots)
	if err != nil {
		if !r.reloadFailed && ctx.Err() == nil {
			r.store.Logger.Error("cannot reload the document", "error", err)
		}
		r.reloadFailed = true
		return
	}
	r.reloadFailed = false
	v := stored.latest.Load()
	r.jump(v.position, v.root)
	r.follower.Reset(v.position)
	r.store.Logger.Warn("reloaded the document without the writes that NATS has lost")
}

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
	if len(msg.Data) == 0 {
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
	own := r.pending.Load()
	if own.tag != "" && msg.Header.Get(entryHeader) == own.tag {
		own.position.Store(msg.Seq)
	}
	r.advance(msg.Seq, changes)
	r.growth += log.ReplayOverhead + len(entry) + max(before-r.Root().Size(), 0)
	if r.growth > log.Slack/4 {
		r.growth = 0
		r.compactor.Wake()
	}
	return nil
}

// advance makes the version at position, out of the latest and changes.
func (r *replayer) advance(position uint64, changes []Change) {
	r.applying.Lock()
	defer r.applying.Unlock()
	root := r.latest.Load().root
	for _, change := range changes {
		if next, changed := change.Apply(cmp.Or(root, tree.EmptyObject)); changed {
			root = next
			r.observer(change.Path, root)
		}
	}
	r.publish(position, root)
}

// jump makes root the version at position, without the changes that lead to it.
func (r *replayer) jump(position uint64, root tree.Value) {
	r.pending.Load().skipped.Store(true)
	r.applying.Lock()
	defer r.applying.Unlock()
	r.observer(nil, cmp.Or(root, tree.EmptyObject))
	r.publish(position, root)
}

func (r *replayer) publish(position uint64, root tree.Value) {
	r.partial = nil
	r.snapshots.KeepRoom(root.Size())
	close(r.latest.Swap(&version{root: root, position: position, replaced: make(chan struct{})}).replaced)
}
