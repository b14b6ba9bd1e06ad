package history

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

const (
	// batchBytes is the size at which a batch takes no more changes.
	batchBytes = 256 << 10
	// announcementDelay is how long the writer waits for its own record to be announced, before it fetches the record.
	announcementDelay = 50 * time.Millisecond
	// closeGrace is how long the changes that wait may take when the store closes.
	closeGrace = 3 * time.Second
)

var (
	// ErrBusy is for a change beyond Options.MaxWaitingBytes.
	ErrBusy = errors.New("too many changes are waiting")
	// ErrTooLarge is for a publication that the history could never hold.
	ErrTooLarge = errors.New("the publication is too large for the history")

	errUnconfirmed = fmt.Errorf("%w: the write was not confirmed", store.ErrUnavailable)
)

// batch is one record on its way.
type batch struct {
	record  []byte // room for the header, then the changes
	done    []func(Result, error)
	grows   bool // its changes are publications
	number  uint64
	applied chan struct{}
}

// writer gathers a node's changes into batches. One goroutine writes them, one at a time.
type writer struct {
	log        *Log
	id         uint64
	maxPayload atomic.Int64          // NATS's, copied because asking for it can block
	inFlight   atomic.Pointer[batch] // whoever takes the batch out of here calls its done functions
	seen       atomic.Uint64         // overrides the next header's Seen if it is above the state's position
	wake       chan struct{}
	stopped    chan struct{}

	mu           sync.Mutex
	waiting      []*batch
	waitingBytes int
	closed       bool

	// Owned by the goroutine.
	number uint64
	// mark holds the last record written to an embedded store. If the log ends earlier at the next start, a power cut
	// has taken records.
	mark *store.Mark
}

func newWriter(l *Log) (w *writer, err error) {
	w = &writer{log: l, id: rand.Uint64(), wake: make(chan struct{}, 1), stopped: make(chan struct{})}
	w.maxPayload.Store(int64(l.store.MaxPayload()))
	w.mark, err = l.store.OpenMark(l.streams.Log.Name+".written", 0)
	if w.mark != nil {
		w.seen.Store(w.mark.Value())
	}
	return w, err
}

// Submit stores a change, and keeps nothing of c. Changes take effect in the order of the calls, and those that wait
// together share one write.
//
// Unless Submit returns an error it calls done, if that is not nil, once: after the Observer has been told, or after a
// failure. done must not block. A change that fails with store.ErrUnavailable may still take effect, but not after a
// later one.
func (l *Log) Submit(c Change, done func(Result, error)) error {
	w, size := l.writer, c.maxSize()
	maxPayload := int(w.maxPayload.Load())
	if err := l.checkSize(&c); err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case w.closed:
		return store.ErrClosing
	case w.waitingBytes > l.opts.MaxWaitingBytes:
		return ErrBusy
	}
	grows := c.Kind == Append || c.Kind == AppendOnce
	if n := len(w.waiting); n == 0 || w.waiting[n-1].grows != grows || len(w.waiting[n-1].record)+size > min(batchBytes, maxPayload) {
		w.waiting = append(w.waiting, &batch{record: make([]byte, headerSize, headerSize+size), grows: grows})
		store.Wake(w.wake)
	}
	b := w.waiting[len(w.waiting)-1]
	before := len(b.record)
	b.record, b.done = c.appendTo(b.record), append(b.done, done)
	w.waitingBytes += len(b.record) - before + entryOverhead
	return nil
}

// take returns the oldest batch that waits, or nil.
func (w *writer) take() (b *batch, closed bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.waiting) > 0 {
		b, w.waiting[0], w.waiting = w.waiting[0], nil, w.waiting[1:]
		w.waitingBytes -= len(b.record) - headerSize + len(b.done)*entryOverhead
	}
	return b, w.closed
}

func (w *writer) run() {
	defer close(w.stopped)
	for {
		b, closed := w.take()
		switch {
		case b != nil:
			w.commit(b)
		case closed:
			return
		default:
			<-w.wake
		}
	}
}

func (w *writer) commit(b *batch) {
	w.number++
	b.number, b.applied = w.number, make(chan struct{})
	w.inFlight.Store(b)
	err := w.write(b)
	if !w.inFlight.CompareAndSwap(b, nil) {
		<-b.applied
		return
	}
	if err == nil || errors.Is(err, context.Canceled) {
		err = errUnconfirmed // if a reload took the record in, its offsets are not known
	}
	failed := []*batch{b}
	if errors.Is(err, store.ErrUnavailable) && !errors.Is(err, errUnconfirmed) {
		// Fail everything that is queued too. It has waited through the same outage, and would otherwise time out one
		// batch after another.
		w.mu.Lock()
		failed, w.waiting, w.waitingBytes = append(failed, w.waiting...), nil, 0
		w.mu.Unlock()
	}
	for _, b := range failed {
		for _, done := range b.done {
			if done != nil {
				done(Result{}, err)
			}
		}
	}
}

// write stores b, and returns when this node has got as far in the log.
func (w *writer) write(b *batch) error {
	l := w.log
	w.maxPayload.Store(int64(l.store.MaxPayload()))
	l.mu.RLock()
	id, position := l.state.id, l.state.position
	l.mu.RUnlock()
	seen := max(position, w.seen.Load())
	_, _ = binary.Encode(b.record, binary.BigEndian, &header{ // the room is there
		Version: recordVersion, Writer: w.id, Number: b.number, ID: id, Seen: seen, Time: l.opts.Now().UnixNano(),
		Size: int64(l.opts.Size), TTL: int64(l.opts.TTL), MaxBytes: int64(l.opts.MaxBytes),
	})
	write := l.streams.Log.WriteReserved // a full store can still expire and clear
	if b.grows {
		write = l.streams.Log.Write
	}
	var seq uint64
	err := l.store.Retry(l.ctx, func(ctx context.Context) (err error) {
		seq, err = write(ctx, l.streams.Log.Message(logSubject, b.record))
		return err
	})
	if err != nil {
		return err
	}
	w.mark.Set(seq)
	w.seen.Store(0)
	if seq <= seen {
		return l.rewind(l.ctx, seq)
	}
	wait := time.NewTimer(announcementDelay)
	defer wait.Stop()
	select {
	case <-b.applied:
		return nil
	case <-wait.C:
		return l.follower.CatchUp(l.ctx, seq)
	}
}

// claim returns the batch in flight if h is its header. The caller then owes its done functions their results.
func (w *writer) claim(h *header) *batch {
	b := w.inFlight.Load()
	if b == nil || h.Writer != w.id || h.Number != b.number || !w.inFlight.CompareAndSwap(b, nil) {
		return nil
	}
	return b
}

func (w *writer) close() {
	w.mu.Lock()
	w.closed = true
	store.Wake(w.wake)
	w.mu.Unlock()
	grace := time.AfterFunc(closeGrace, w.log.cancel)
	defer grace.Stop()
	<-w.stopped
}
