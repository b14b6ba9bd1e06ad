package queues

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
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
	// maxKnownEnds bounds what the writer remembers of recently written queues.
	maxKnownEnds = 1 << 14
	// closeGrace is how long Close lets waiting appends finish.
	closeGrace = 5 * time.Second
)

var errTooManyWaiting = fmt.Errorf("%w: the limit on writes that wait is %d, or %d bytes", store.ErrFull, maxWaitingAppends, maxWaitingBytes)

// Append stores m if m.Nonce is the length of its queue, and then calls done with nil. For any other nonce the error
// is a [store.ErrConflict]. Appends take effect in the order of the calls, and those that wait together share one sync.
//
// Append never blocks, and keeps m. Unless it returns an error it calls done once, on a goroutine that done must not
// block. The append counts towards the shares of account, which may be nil.
func (q *Queues) Append(account *limit.Account, m *Message, done func(error)) error {
	if most := q.store.MaxPayload(); m.size() > most {
		return fmt.Errorf("a message of %d bytes is over NATS's limit of %d", m.size(), most)
	}
	m.tag = rand.Uint64()
	p := &pendingAppend{Message: m, account: account, done: done}
	return q.writer.Submit(m.size(), func() (*pendingAppend, error) {
		return p, account.Take(limit.QueueWrites, p.waitingCost(), maxWaitingBytes)
	})
}

// writer stores a node's appends, a batch at a time.
type writer struct {
	*log.Writer[*pendingAppend]
	queues *Queues
	// ends is owned by the Writer's goroutine. It may be out of date, after another node has written or after a deletion.
	ends map[string]knownEnd
}

func newWriter(q *Queues) *writer {
	w := &writer{queues: q}
	rules := log.WriteRules[*pendingAppend]{
		Commit: w.commit, Finish: (*pendingAppend).finish, Outage: store.Unanswered, Idle: func() { w.ends = nil },
		MaxWrites: maxWaitingAppends, MaxBytes: maxWaitingBytes, Full: errTooManyWaiting,
		BatchBytes: batchBytes, Fit: func(waiting []*pendingAppend) int { return min(len(waiting), log.MaxBatch) },
	}
	if q.stream.Config.Replicas == 1 {
		rules.MinBatch = minStagedBatch
	}
	w.Writer = log.NewWriter(rules)
	return w
}

func (w *writer) commit(ctx context.Context, batch []*pendingAppend) error {
	if w.ends == nil || len(w.ends) > maxKnownEnds {
		w.ends = map[string]knownEnd{}
	}
	err := w.queues.store.Retry(ctx, func(ctx context.Context) error { return w.attempt(ctx, batch) })
	if errors.Is(err, store.ErrConflict) {
		return fmt.Errorf("%w: %s", store.ErrUnavailable, err.Error()) // not wrapped: it says nothing about the nonce
	}
	return err
}

// finish takes p off its user's account, and reports its outcome. err is that of its batch.
func (p *pendingAppend) finish(err error) {
	if err == nil || p.stored {
		err = p.refusal
	}
	switch {
	case p.maybeStored && errors.Is(err, store.ErrFull): // ErrFull would promise that nothing was stored
		err = fmt.Errorf("%w: %s", store.ErrUnavailable, err.Error())
	case !p.maybeStored && p.counted && err != nil:
		p.uncount()
	}
	p.account.Add(limit.QueueWrites, -p.waitingCost())
	p.done(err)
}
