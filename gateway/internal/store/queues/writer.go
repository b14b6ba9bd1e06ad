package queues

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// Appends that wait for their turn are bounded by number and by size.
	maxWaitingAppends = 1 << 15
	maxWaitingBytes   = 64 << 20
	// batchBytes is the size at which a batch takes no more appends. It is far below what NATS buffers for a stream or
	// a connection.
	batchBytes = 4 << 20
	// minStagedBatch is the least that is worth a batch without replicas, where JetStream stages it in files of its
	// own at the cost of about this many syncs. Fewer appends are written one by one.
	minStagedBatch = 12
	// maxGather is how long the writer waits after a batch for its senders to send their next appends.
	maxGather = 5 * time.Millisecond
	// maxKnownEnds and endsLifetime bound what the writer remembers of recently written queues.
	maxKnownEnds = 1 << 14
	endsLifetime = 2 * time.Second
	// closeGrace is how long Close lets waiting appends finish.
	closeGrace = 5 * time.Second
)

// Append stores m if m.Nonce is the length of its queue, and then calls done with nil. For any other nonce the error
// is a [store.ErrConflict]. Appends take effect in the order of the calls, and those that wait together share one sync.
//
// Append never blocks, and keeps m. Unless it returns an error it calls done once, on a goroutine that done must not
// block.
func (q *Queues) Append(m *Message, done func(error)) error { return q.AppendFor(nil, m, done) }

// AppendFor is Append within the shares of a user's account.
func (q *Queues) AppendFor(account *limit.Account, m *Message, done func(error)) error {
	if most := q.store.MaxPayload(); m.size() > most {
		return fmt.Errorf("a message of %d bytes is over NATS's limit of %d", m.size(), most)
	}
	m.tag = rand.Uint64()
	return q.writer.enqueue(&pendingAppend{Message: m, account: account, done: done})
}

// writer gathers a node's appends into batches. One goroutine commits them, one batch at a time.
type writer struct {
	queues   *Queues
	minBatch int
	wake     chan struct{}
	stopped  chan struct{}
	cancel   context.CancelFunc

	mu           sync.Mutex
	waiting      []*pendingAppend
	waitingBytes int
	closed       bool

	// Owned by the goroutine.
	ends map[string]end // may be out of date, after another node has written or after a deletion
}

func startWriter(q *Queues) *writer {
	ctx, cancel := context.WithCancel(context.Background())
	w := &writer{
		queues: q, wake: make(chan struct{}, 1), stopped: make(chan struct{}), cancel: cancel,
	}
	if q.stream.Config.Replicas == 1 {
		w.minBatch = minStagedBatch
	}
	go w.run(ctx)
	return w
}

func (w *writer) enqueue(p *pendingAppend) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case w.closed:
		return store.ErrClosing
	case len(w.waiting) >= maxWaitingAppends || w.waitingBytes+p.size() > maxWaitingBytes:
		return fmt.Errorf("%w: the limit on writes that wait is %d, or %d bytes", store.ErrFull, maxWaitingAppends, maxWaitingBytes)
	}
	if err := p.account.Take(limit.QueueWrites, p.waitingCost(), maxWaitingBytes); err != nil {
		return err
	}
	w.waiting = append(w.waiting, p)
	w.waitingBytes += p.size()
	store.Wake(w.wake)
	return nil
}

// take removes the next batch from the waiting appends.
func (w *writer) take() (batch []*pendingAppend, closed bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	count, size, limit := 0, 0, log.MaxBatch
	if len(w.waiting) < w.minBatch {
		limit = 1
	}
	for ; count < min(len(w.waiting), limit) && size < batchBytes; count++ {
		size += w.waiting[count].size()
	}
	batch, w.waiting = w.waiting[:count], w.waiting[count:]
	if len(w.waiting) == 0 {
		w.waiting = nil
	}
	w.waitingBytes -= size
	return batch, w.closed
}

func (w *writer) run(ctx context.Context) {
	defer close(w.stopped)
	idle := time.NewTimer(endsLifetime)
	defer idle.Stop()
	for {
		batch, closed := w.take()
		switch {
		case len(batch) > 0:
			if w.ends == nil || len(w.ends) > maxKnownEnds {
				w.ends = map[string]end{}
			}
			start := time.Now()
			senders := w.commit(ctx, batch)
			if w.minBatch > 0 && len(batch) >= w.minBatch {
				w.gather(min(senders, log.MaxBatch), min(time.Since(start), maxGather))
			}
			idle.Reset(endsLifetime)
		case closed:
			return
		default:
			select {
			case <-w.wake:
			case <-idle.C:
				w.ends = nil
			}
		}
	}
}

// gather waits a moment for count appends. Senders that wait for their answers would otherwise settle into two
// groups that take turns, and each group would pay for a batch.
func (w *writer) gather(count int, limit time.Duration) {
	timeout := time.NewTimer(limit)
	defer timeout.Stop()
	for w.countWaiting() < count {
		select {
		case <-w.wake:
		case <-timeout.C:
			return
		}
	}
}

func (w *writer) countWaiting() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.waiting)
}

// commit stores a batch and calls its done functions. It returns the number of appends that were in the batch or
// waiting just before those calls, as an estimate of the active senders.
func (w *writer) commit(ctx context.Context, batch []*pendingAppend) (senders int) {
	err := w.queues.store.Retry(ctx, func(ctx context.Context) error { return w.attempt(ctx, batch) })
	if errors.Is(err, store.ErrConflict) || errors.Is(err, context.Canceled) {
		err = fmt.Errorf("%w: %s", store.ErrUnavailable, err.Error()) // not wrapped: it says nothing about the nonce
	}
	senders = len(batch) + w.countWaiting()
	if store.Unanswered(err) {
		// Fail everything that is queued too. It has waited through the same outage, and would otherwise time out one
		// batch after another.
		w.mu.Lock()
		batch, w.waiting, w.waitingBytes = slices.Concat(batch, w.waiting), nil, 0
		w.mu.Unlock()
	}
	for _, p := range batch {
		if err != nil && !p.stored {
			p.refusal = err
		}
		if p.maybeStored && errors.Is(p.refusal, store.ErrFull) { // ErrFull would promise that nothing was stored
			p.refusal = fmt.Errorf("%w: %s", store.ErrUnavailable, p.refusal.Error())
		}
		p.settle()
		p.done(p.refusal)
	}
	clear(batch)
	return senders
}

func (w *writer) close() {
	w.mu.Lock()
	w.closed = true
	store.Wake(w.wake)
	w.mu.Unlock()
	grace := time.AfterFunc(closeGrace, w.cancel)
	<-w.stopped
	grace.Stop()
	w.cancel()
}
