package document

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// maxQueuedBytes bounds the writes that wait for the log, each of which counts queuedOverhead more than its size.
	maxQueuedBytes = 128 << 20
	queuedOverhead = 1 << 10
	// entryBytes is the size at which an entry takes no more changes.
	entryBytes = 4 << 20
	// maxShrinkingBytes bounds a value that may use the store's headroom to replace a larger one.
	maxShrinkingBytes = 4 << 10
)

// Write failures that count as [store.ErrFull].
var (
	ErrWriteQueueFull = fmt.Errorf("%w: writes that wait have reached the limit of %d bytes", store.ErrFull, maxQueuedBytes)
	ErrTooLarge       = fmt.Errorf("%w: the document would grow past its limit", store.ErrFull)
)

// queuedWrite is a call of Write.
type queuedWrite struct {
	change Change
	caller context.Context
	done   chan error

	growth  int   // of the document, as counted on the user's account
	shrinks bool  // it makes the document smaller, so a full store takes it too
	refusal error // why it was left out of its batch
}

func (w *queuedWrite) cost() int { return queuedOverhead + w.change.size() }

func (d *Document) newWriter() *log.Writer[*queuedWrite] {
	return log.NewWriter(log.WriteRules[*queuedWrite]{
		Commit: d.commit, Finish: (*queuedWrite).finish,
		MaxBytes: maxQueuedBytes, Full: ErrWriteQueueFull, BatchBytes: entryBytes,
	})
}

// Write returns once the change is stored and this node's Root has it. Concurrent writes share one entry of the
// log, and so one sync.
//
// After store.ErrUnavailable the change may have been stored, or may still be. It is never stored after a write that
// begins later.
func (d *Document) Write(ctx context.Context, change Change) error {
	w := &queuedWrite{change: change, caller: ctx, done: make(chan error, 1)}
	err := d.writer.Submit(w.cost(), func() (*queuedWrite, error) {
		// Checked without w, so that a write which is larger than the share can go alone.
		err := change.Account.Check(limit.DocumentWrites, 0, maxQueuedBytes)
		if err == nil {
			change.Account.Add(limit.DocumentWrites, w.cost())
		}
		return w, err
	})
	if err != nil {
		return err
	}
	select {
	case err := <-w.done:
		return err
	case <-ctx.Done():
		return fmt.Errorf("%w: %w", store.ErrUnavailable, ctx.Err())
	}
}

// commit stores a batch as one entry. If the store is full, the writes that shrink the document go into its headroom.
func (d *Document) commit(ctx context.Context, batch []*queuedWrite) error {
	d.admit(batch)
	if slices.ContainsFunc(batch, func(w *queuedWrite) bool { return w.refusal == nil && !w.shrinks }) {
		err := d.appendEntry(ctx, batch, false)
		if !errors.Is(err, store.ErrFull) {
			return err
		}
		for _, w := range batch {
			if !w.shrinks {
				w.refusal = cmp.Or(w.refusal, err)
			}
		}
	}
	if len(d.changesOf(batch)) == 0 {
		return nil
	}
	return d.appendEntry(ctx, batch, true)
}

// admit refuses the writes that would grow the document past its limit. Other nodes' writes that are under way at
// the same moment are not counted.
func (d *Document) admit(batch []*queuedWrite) {
	root := d.Root()
	for _, w := range batch {
		next, _ := w.change.Apply(root)
		growth := next.Size() - root.Size()
		switch {
		case d.abandoned(w):
			w.refusal = log.ErrUnconfirmed
		case next.Size() > max(d.maxBytes, root.Size()):
			w.refusal = d.tooLarge()
		default:
			w.refusal = w.change.Account.Grow(limit.Document, growth, root.Size(), d.maxBytes)
		}
		if w.refusal == nil {
			w.shrinks = !w.change.Value.Exists() || growth < 0 && w.change.size() <= maxShrinkingBytes
			w.growth, root = growth, next
		}
	}
}

func (d *Document) tooLarge() error {
	return fmt.Errorf("%w of %d bytes", ErrTooLarge, d.maxBytes)
}

func (w *queuedWrite) finish(err error) {
	err = cmp.Or(w.refusal, err)
	if err != nil {
		w.change.Account.Ungrow(limit.Document, w.growth)
	}
	w.change.Account.Add(limit.DocumentWrites, -w.cost())
	w.done <- err
}
