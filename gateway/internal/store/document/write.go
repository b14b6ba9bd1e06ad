package document

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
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
	change  Change
	caller  context.Context
	cost    int
	growth  int // of the document, as counted on the user's account
	done    chan error
	shrinks bool // it makes the document smaller, so a full store takes it too
}

// Write returns once the change is stored and this node's Root has it. Concurrent writes share one entry of the
// log, and so one sync.
//
// After store.ErrUnavailable the change may have been stored, or may still be. It is never stored after a write that
// begins later.
func (d *Document) Write(ctx context.Context, change Change) error {
	w := queuedWrite{change: change, caller: ctx, cost: queuedOverhead + change.size(), done: make(chan error, 1)}
	if err := d.queue.push(w); err != nil {
		return err
	}
	select {
	case err := <-w.done:
		return err
	case <-ctx.Done():
		return fmt.Errorf("%w: %w", store.ErrUnavailable, ctx.Err())
	}
}

// commit appends whatever has queued up while the previous entry was being stored.
func (d *Document) commit(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			finishWrites(d.queue.close(), store.ErrClosing)
			return
		case <-d.queue.ready:
			batch := d.queue.take()
			d.commitBatch(ctx, batch)
			for _, w := range batch {
				w.change.Account.Add(limit.DocumentWrites, -w.cost)
			}
		}
	}
}

func (d *Document) commitBatch(ctx context.Context, batch []queuedWrite) {
	writes := d.admit(batch)
	if slices.ContainsFunc(writes, func(w queuedWrite) bool { return !w.shrinks }) {
		err := d.appendEntry(ctx, writes, false)
		writes = slices.DeleteFunc(writes, func(w queuedWrite) bool {
			settled := !w.shrinks || !errors.Is(err, store.ErrFull)
			if settled {
				w.finish(err)
			}
			return settled
		})
	}
	if len(writes) > 0 {
		finishWrites(writes, d.appendEntry(ctx, writes, true))
	}
}

// admit refuses the writes that would grow the document past its limit. Other nodes' writes that are under way at
// the same moment are not counted.
func (d *Document) admit(batch []queuedWrite) (admitted []queuedWrite) {
	root := d.Root()
	for _, w := range batch {
		if d.abandoned(w) {
			continue
		}
		next, _ := w.change.Apply(root)
		if next.Size() > max(d.maxBytes, root.Size()) {
			w.done <- d.tooLarge()
			continue
		}
		w.growth = next.Size() - root.Size()
		if err := w.change.Account.Grow(limit.Document, w.growth, root.Size(), d.maxBytes); err != nil {
			w.done <- err
			continue
		}
		w.shrinks = !w.change.Value.Exists() || next.Size() < root.Size() && w.change.size() <= maxShrinkingBytes
		admitted, root = append(admitted, w), next
	}
	return admitted
}

func (d *Document) tooLarge() error {
	return fmt.Errorf("%w of %d bytes", ErrTooLarge, d.maxBytes)
}

func finishWrites(writes []queuedWrite, err error) {
	for _, w := range writes {
		w.finish(err)
	}
}

func (w queuedWrite) finish(err error) {
	if err != nil {
		w.change.Account.Ungrow(limit.Document, w.growth)
	}
	w.done <- err
}

// writeQueue holds the writes that wait for the next entry.
type writeQueue struct {
	ready chan struct{} // signalled while writes wait

	mu     sync.Mutex
	writes []queuedWrite
	cost   int
	closed bool
}

func (q *writeQueue) push(w queuedWrite) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case q.closed:
		return store.ErrClosing
	case q.cost > 0 && q.cost+w.cost > maxQueuedBytes:
		return ErrWriteQueueFull
	}
	// Checked without w, so that a write which is larger than the share can go alone.
	if err := w.change.Account.Check(limit.DocumentWrites, 0, maxQueuedBytes); err != nil {
		return err
	}
	w.change.Account.Add(limit.DocumentWrites, w.cost)
	q.writes, q.cost = append(q.writes, w), q.cost+w.cost
	store.Wake(q.ready)
	return nil
}

// take removes one entry's worth of the oldest writes.
func (q *writeQueue) take() []queuedWrite {
	q.mu.Lock()
	defer q.mu.Unlock()
	count, cost := 0, 0
	for ; count < len(q.writes) && cost < entryBytes; count++ {
		cost += q.writes[count].cost
	}
	batch := slices.Clone(q.writes[:count])
	q.writes, q.cost = slices.Delete(q.writes, 0, count), q.cost-cost
	if len(q.writes) > 0 {
		store.Wake(q.ready)
	}
	return batch
}

// close refuses further writes, and returns those that wait.
func (q *writeQueue) close() []queuedWrite {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	return q.writes
}
