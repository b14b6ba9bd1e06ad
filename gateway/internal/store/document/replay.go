package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
)

const (
	// announcedBuffer is how many announced messages may wait. What does not fit is fetched instead.
	announcedBuffer = 256
	// logPollInterval is how long a lost announcement goes unnoticed, if no other follows it.
	logPollInterval = time.Second
)

var errLogGap = errors.New("the next message is missing")

// follower applies the log. One goroutine owns it.
type follower struct {
	*Document
	read    uint64 // the last message read, which may lie inside an entry
	partial []byte // the parts of that entry
	growth  int    // of wasted space, since compact was last nudged
}

// load reads the latest snapshot and the log after it.
func (f *follower) load(ctx context.Context) error {
	if err := f.loadSnapshot(ctx); err != nil {
		return err
	}
	state, err := f.logState(ctx)
	if err != nil {
		return err
	}
	if state.LastSeq < f.read {
		return fmt.Errorf("%w: the log ends at change %d, but the snapshot is of change %d", ErrDamaged, state.LastSeq, f.read)
	}
	nudge(f.grown)
	return f.catchUp(ctx, state.LastSeq)
}

// follow applies messages as they are announced, and fetches those whose announcement was lost.
func (f *follower) follow(ctx context.Context, announced <-chan *nats.Msg, ends <-chan uint64) {
	for failing := false; ctx.Err() == nil; {
		var err error
		select {
		case <-ctx.Done():
		case end := <-ends:
			err = f.catchUp(ctx, end)
		case msg := <-announced:
			err = f.receive(ctx, msg)
		}
		if err != nil && !failing && ctx.Err() == nil {
			f.store.log.Error("cannot follow the document's log", "error", err)
		}
		failing = err != nil
	}
}

func (d *Document) pollLogEnd(ctx context.Context, ends chan<- uint64) {
	for ; ctx.Err() == nil; sleepWithin(ctx, logPollInterval) {
		applied := d.latest.Load().position
		switch state, err := d.logState(ctx); {
		case err != nil:
		case state.LastSeq < applied:
			// Either a deposed leader has answered or the log is lost. A write finds out which.
			_ = d.submit(ctx, nil)
		default:
			select {
			case ends <- state.LastSeq:
			default:
			}
		}
	}
}

func (f *follower) receive(ctx context.Context, announcement *nats.Msg) error {
	msg, err := sequenced(announcement)
	if err != nil {
		return err
	}
	if err := f.catchUp(ctx, msg.seq-1); err != nil || msg.seq <= f.read {
		return err
	}
	return f.next(msg)
}

// catchUp reads the log up to end at least.
func (f *follower) catchUp(ctx context.Context, end uint64) error {
	for f.read < end {
		err := f.log.each(ctx, "*", f.read+1, end, f.next)
		if errors.Is(err, errLogGap) || err == nil && f.read < end {
			err = f.bridgeGap(ctx)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// bridgeGap gets past a message that a replica did not have. The leader has it, or a snapshot covers it, or it is lost.
func (f *follower) bridgeGap(ctx context.Context) error {
	missing := f.read + 1
	var msg stored
	err := f.store.retry(ctx, func(ctx context.Context) (err error) {
		msg, err = f.log.get(ctx, query{Seq: missing})
		return err
	})
	if err == nil {
		return f.next(msg)
	}
	if !errors.Is(err, ErrNotFound) {
		return err
	}
	if err := f.loadSnapshot(ctx); err != nil || f.read >= missing {
		return err
	}
	return fmt.Errorf("%w: change %d is in neither the log nor a snapshot; restore a backup", ErrDamaged, missing)
}

// next takes in one message, and applies the entry that it completes.
func (f *follower) next(msg stored) error {
	switch {
	case f.rewound.Load():
		return errLogRewound
	case msg.seq != f.read+1:
		return errLogGap
	case len(msg.data) == 0:
		return fmt.Errorf("%w: change %d is empty", ErrDamaged, msg.seq)
	}
	flags, entry := msg.data[0], msg.data[1:]
	// A first part drops the parts before it: a crash cut their entry short, so it was never acknowledged.
	if flags&firstPart == 0 {
		entry = append(f.partial, entry...)
	}
	if flags&lastPart == 0 {
		f.read, f.partial = msg.seq, entry
		return nil
	}
	changes, err := decodeEntry(entry)
	if err != nil {
		return fmt.Errorf("%w: change %d: %w", ErrDamaged, msg.seq, err)
	}
	before := f.Root().Size()
	f.advance(msg.seq, f.latest.Load().root, changes)
	if f.growth += replayOverhead + len(entry) + max(before-f.Root().Size(), 0); f.growth > logSlack/4 {
		f.growth = 0
		nudge(f.grown)
	}
	return nil
}

// advance makes the version at position, out of root and changes.
func (f *follower) advance(position uint64, root tree.Value, changes []Change) {
	f.applying.Lock()
	defer f.applying.Unlock()
	for _, change := range changes {
		next, changed := change.Apply(root.Or(tree.EmptyObject))
		if !changed {
			continue
		}
		if root = next; f.observer != nil {
			f.observer(change.Path, root)
		}
	}
	f.read, f.partial = position, nil
	close(f.latest.Swap(&documentVersion{root: root, position: position, replaced: make(chan struct{})}).replaced)
}

// loadSnapshot jumps to the latest snapshot, if that is ahead.
func (f *follower) loadSnapshot(ctx context.Context) error {
	var failed snapshot
	for {
		latest, err := f.latestSnapshot(ctx)
		if err != nil || latest.Position <= f.read {
			return err
		}
		root, err := f.readSnapshot(ctx, latest)
		switch {
		case err == nil && root.Exists():
			f.advance(latest.Position, root, []Change{{Value: root}})
			return nil
		case err == nil:
			f.advance(latest.Position, root, nil)
			return nil
		case !errors.Is(err, ErrDamaged) || latest == failed:
			return err
		}
		failed = latest // another node may have replaced it meanwhile
	}
}
