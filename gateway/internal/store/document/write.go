package document

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

const (
	// maxQueuedBytes bounds the writes that wait for the log, each of which counts queuedOverhead more than its size.
	maxQueuedBytes = 128 << 20
	queuedOverhead = 1 << 10
	// entryBytes is the size at which an entry takes no more changes.
	entryBytes = 4 << 20

	codeDuplicateInFlight jetstream.ErrorCode = 10158
	codeDuplicateInBatch  jetstream.ErrorCode = 10201
)

// Write failures that count as [ErrFull].
var (
	ErrWriteQueueFull = fmt.Errorf("%w: writes that wait have reached the limit of %d bytes", store.ErrFull, maxQueuedBytes)
	ErrTooLarge       = fmt.Errorf("%w: the document would grow past its limit", store.ErrFull)
)

var (
	errLogRewound = fmt.Errorf("%w: NATS has lost changes that this node applied; "+
		"restart the node, after restoring a backup if there is one", store.ErrDamaged)
)

// Write returns once the change is stored and this node's Root has it. Concurrent writes share one entry of the
// log, and so one sync.
func (d *Document) Write(ctx context.Context, change Change) error {
	return d.submit(ctx, &change)
}

// Sync returns once Root has every write that any node acknowledged before the call.
//
// It passes through the log as a write of nothing. Asking the log's leader would be cheaper, but a leader that has
// been deposed answers too, until it finds out.
func (d *Document) Sync(ctx context.Context) error {
	if !d.Shared() {
		return nil
	}
	return d.submit(ctx, nil)
}

// queuedWrite is a call of Write, or of Sync if it has no change.
type queuedWrite struct {
	change *Change
	caller context.Context
	cost   int
	done   chan error
}

func (d *Document) submit(ctx context.Context, change *Change) error {
	w := queuedWrite{change: change, caller: ctx, cost: queuedOverhead, done: make(chan error, 1)}
	if change != nil {
		w.cost += change.size()
	}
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
			d.commitBatch(ctx, d.queue.take())
		}
	}
}

func (d *Document) commitBatch(ctx context.Context, batch []queuedWrite) {
	writes, syncs := d.admit(batch)
	if len(writes)+len(syncs) == 0 {
		return
	}
	changes := make([]Change, len(writes))
	for i, w := range writes {
		changes[i] = *w.change
	}
	ctx, cancel := context.WithTimeout(ctx, 2*store.Patience)
	defer cancel()
	position, err := d.appendEntry(ctx, changes)
	if errors.Is(err, store.ErrFull) && len(syncs) > 0 {
		// A full store can still be read, on its leader's word.
		finishWrites(writes, err)
		var state jetstream.StreamState
		state, err = d.log.State(ctx)
		writes, position = nil, state.LastSeq
	}
	if err == nil {
		err = d.await(ctx, position)
	}
	finishWrites(writes, err)
	finishWrites(syncs, err)
}

// admit refuses the writes that would grow the document past its limit. Other nodes' writes that are under way at
// the same moment are not counted.
func (d *Document) admit(batch []queuedWrite) (writes, syncs []queuedWrite) {
	root := d.Root()
	for _, w := range batch {
		if errors.Is(w.caller.Err(), context.DeadlineExceeded) {
			continue // it has been reported as failed, and must not surface long afterwards
		}
		if w.change == nil {
			syncs = append(syncs, w)
		} else if next, _ := w.change.Apply(root); next.Size() > max(d.maxBytes, root.Size()) {
			w.done <- d.tooLarge()
		} else {
			writes, root = append(writes, w), next
		}
	}
	return writes, syncs
}

func (d *Document) tooLarge() error {
	return fmt.Errorf("%w of %d bytes", ErrTooLarge, d.maxBytes)
}

// appendEntry stores changes once, however many attempts that takes, and returns a position that includes them.
func (d *Document) appendEntry(ctx context.Context, changes []Change) (position uint64, err error) {
	if d.rewound.Load() {
		return 0, errLogRewound
	}
	msgs := d.entryMessages(changes)
	if d.Shared() && len(changes) > 0 {
		msgs[len(msgs)-1].Header.Set(jetstream.MsgIDHeader, rand.Text())
	}
	applied := d.latest.Load().position
	err = d.store.Retry(ctx, func(ctx context.Context) (err error) {
		position, err = d.appendOnce(ctx, msgs)
		return err
	})
	switch {
	case store.APICode(err) == codeDuplicateInBatch: // an earlier attempt was stored, but NATS does not say where
		return d.appendEntry(ctx, nil)
	case err != nil:
		return 0, err
	case position <= applied:
		d.rewound.Store(true)
		d.store.Logger.Error("refusing all reads and writes of the document", "error", errLogRewound)
		return 0, errLogRewound
	}
	return position, nil
}

func (d *Document) appendOnce(ctx context.Context, msgs []*nats.Msg) (uint64, error) {
	copies := min(len(msgs), 2) // a batch is staged on disk before it is stored
	if err := d.store.CheckRoom(copies * len(msgs) * len(msgs[0].Data)); err != nil {
		return 0, err
	}
	position, err := d.log.Write(ctx, msgs...)
	if store.APICode(err) == codeDuplicateInFlight {
		err = fmt.Errorf("%w: %w", store.ErrUnavailable, err)
	}
	return position, err
}

func finishWrites(writes []queuedWrite, err error) {
	for _, w := range writes {
		w.done <- err
	}
}

// writeQueue holds the writes that wait for the next entry.
type writeQueue struct {
	ready chan struct{} // nudged while there are some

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
	q.writes, q.cost = append(q.writes, w), q.cost+w.cost
	nudge(q.ready)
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
		nudge(q.ready)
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
