package log

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// maxGather is how long a Writer waits after a batch for its senders to send their next writes.
	maxGather = 5 * time.Millisecond
	// idleAfter is how long a Writer has had no work when it calls WriteRules.Idle.
	idleAfter = 2 * time.Second
)

// WriteRules is what a stored thing tells its [Writer]. Only Commit and Finish are needed, and a bound of 0 is none.
// The functions run on the Writer's goroutine.
type WriteRules[W any] struct {
	// Commit stores a batch, and must not keep it.
	Commit func(ctx context.Context, batch []W) error
	// Finish is called once for each write, in order, with the outcome of its batch. It must not block.
	Finish func(write W, err error)

	// MaxWrites and MaxBytes bound what waits, and Full is the error beyond them. A write of any size may wait alone.
	MaxWrites, MaxBytes int
	Full                error

	// BatchBytes is the size at which a batch takes no more writes.
	BatchBytes int
	// Fit returns how many of the oldest writes can share a batch, which is one at least. It holds up Submit.
	Fit func(waiting []W) int
	// MinBatch is the least number of writes that is worth a batch. Fewer are committed one by one.
	MinBatch int

	// Outage reports whether a batch's error also fails all that waits. Those writes have waited through the same
	// outage, and would otherwise time out one batch after another.
	Outage func(error) bool
	// Idle may free what Commit remembers.
	Idle func()
}

// Writer is a group commit. Writes wait in the order of their submission, and those that have gathered while one batch
// was being stored make the next. Its methods are safe for concurrent use.
type Writer[W any] struct {
	rules   WriteRules[W]
	wake    chan struct{}
	stopped chan struct{}

	mu      sync.Mutex
	waiting []W
	sizes   []int // of each write that waits
	bytes   int   // their sum
	closed  bool
}

// NewWriter returns a Writer, which commits nothing until [Writer.Run].
func NewWriter[W any](rules WriteRules[W]) *Writer[W] {
	return &Writer[W]{rules: rules, wake: make(chan struct{}, 1), stopped: make(chan struct{})}
}

// Submit queues a write of size bytes, and never blocks. If there is room it calls admit, which makes the write or
// refuses it. Calls of admit do not overlap. A write is finished if, and only if, Submit returns nil.
func (w *Writer[W]) Submit(size int, admit func() (W, error)) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch count := len(w.waiting); {
	case w.closed:
		return store.ErrClosing
	case count > 0 && (exceeds(count+1, w.rules.MaxWrites) || exceeds(w.bytes+size, w.rules.MaxBytes)):
		return w.rules.Full
	}
	write, err := admit()
	if err != nil {
		return err
	}
	w.waiting, w.sizes = append(w.waiting, write), append(w.sizes, size)
	w.bytes += size
	wait.Wake(w.wake)
	return nil
}

func exceeds(n, bound int) bool { return bound > 0 && n > bound }

// Waiting returns the number of writes that are in no batch yet.
func (w *Writer[W]) Waiting() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.waiting)
}

// Run commits one batch at a time, until the Writer is drained or ctx ends. What still waits then fails with
// store.ErrClosing.
func (w *Writer[W]) Run(ctx context.Context) {
	defer close(w.stopped)
	idle := time.NewTimer(idleAfter)
	for ctx.Err() == nil {
		batch, closed := w.nextBatch()
		if len(batch) > 0 {
			w.commit(ctx, batch)
			idle.Reset(idleAfter)
			continue
		}
		if closed {
			return
		}
		select {
		case <-w.wake:
		case <-ctx.Done():
		case <-idle.C:
			if w.rules.Idle != nil {
				w.rules.Idle()
			}
		}
	}
	w.close()
	w.finish(w.takeAll(), store.ErrClosing)
}

// Drain refuses further writes, and gives those that wait up to grace to finish. The caller then ends Run's context.
func (w *Writer[W]) Drain(grace time.Duration) {
	w.close()
	select {
	case <-w.stopped:
	case <-time.After(grace):
	}
}

func (w *Writer[W]) close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
	wait.Wake(w.wake)
}

func (w *Writer[W]) nextBatch() (batch []W, closed bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	most := len(w.waiting)
	switch {
	case most == 0:
	case most < w.rules.MinBatch:
		most = 1
	case w.rules.Fit != nil:
		most = w.rules.Fit(w.waiting)
	}
	count, size := 0, 0
	for ; count < most && !exceeds(size+1, w.rules.BatchBytes); count++ {
		size += w.sizes[count]
	}
	batch = w.waiting[:count:count]
	w.waiting, w.sizes, w.bytes = w.waiting[count:], w.sizes[count:], w.bytes-size
	if len(w.waiting) == 0 {
		w.waiting, w.sizes = nil, nil // so that a burst leaves no memory behind
	}
	return batch, w.closed
}

func (w *Writer[W]) takeAll() (writes []W) {
	w.mu.Lock()
	defer w.mu.Unlock()
	writes, w.waiting, w.sizes, w.bytes = w.waiting, nil, nil, 0
	return writes
}

func (w *Writer[W]) commit(ctx context.Context, batch []W) {
	start := time.Now()
	err := w.rules.Commit(ctx, batch)
	senders := len(batch) + w.Waiting() // an estimate, taken before any of them has its answer
	switch {
	case err == nil:
	case ctx.Err() != nil:
		err = store.ErrClosing
	case w.rules.Outage != nil && w.rules.Outage(err):
		batch = slices.Concat(batch, w.takeAll())
	}
	w.finish(batch, err)
	if err == nil && w.rules.MinBatch > 0 && len(batch) >= w.rules.MinBatch {
		w.gather(min(senders, MaxBatch), min(time.Since(start), maxGather))
	}
}

func (w *Writer[W]) finish(writes []W, err error) {
	for _, write := range writes {
		w.rules.Finish(write, err)
	}
	clear(writes) // they share their array with writes that wait
}

// gather waits a moment for count writes. Senders that wait for their answers would otherwise settle into two groups
// that take turns, and each group would pay for a batch.
func (w *Writer[W]) gather(count int, limit time.Duration) {
	timeout := time.After(limit)
	for w.Waiting() < count {
		select {
		case <-w.wake:
		case <-timeout:
			return
		}
	}
}
