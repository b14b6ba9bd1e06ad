package queues

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

const (
	// auditInterval is how often a node looks for messages that have gone missing.
	auditInterval = time.Second
	// stalledAudits is how many audits in a row must find a deletion no further, before this node finishes it.
	stalledAudits = 3
	lostSuffix    = ".lost"
)

// audit compares the records that the stream has had with those that it has. The difference is what the ledger
// accounts for, or it is lost: JetStream drops what it cannot read.
//
// The embedded store takes no append after a loss, until the operator accepts it. An external NATS may also have been
// purged on purpose, so there a loss is reported, and only the queues that it touches are affected.
type audit struct {
	mu       sync.Mutex
	begun    bool
	ledger   ledger      // as last read
	ledgers  uint64      // how many the stream held then; a new one is written before the old one goes
	absent   uint64      // records, at the last measurement
	accepted uint64      // lost records that the operator has accepted, or has been told of
	mark     *store.Mark // holds accepted for the embedded store
}

// measure makes one attempt to measure the stream, and audits the result.
func (q *Queues) measure(ctx context.Context) (jetstream.StreamState, error) {
	a := &q.audit
	a.mu.Lock()
	defer a.mu.Unlock()
	state, err := q.usage(ctx)
	if err != nil {
		return state, err
	}
	absent := state.LastSeq - state.Msgs
	// The ledger is read second, so it covers every removal that the state shows.
	if ledgers := state.Subjects[q.stream.Root+ledgerSubject]; absent != a.absent || ledgers != a.ledgers || !a.begun {
		l, err := q.readLedger(ctx)
		if err != nil && (!q.store.AcceptLoss || !errors.Is(err, store.ErrDamaged)) {
			return state, err
		}
		a.ledger, a.ledgers = l, ledgers
	}
	a.absent = absent
	lost := absent - min(absent, a.ledger.Removed)
	if !a.begun {
		a.mark, err = q.store.OpenMark(q.stream.Name+lostSuffix, lost)
		if err != nil {
			return state, err
		}
		a.begun = true
		if a.mark != nil && lost <= a.mark.Value() {
			a.accepted = a.mark.Value()
			if lost > 0 {
				q.store.Logger.Warn("stored queue messages were lost, and their nonces may be given again", "lost", lost)
			}
		}
	}
	if lost > a.accepted {
		if a.mark != nil && !q.store.AcceptLoss {
			return state, fmt.Errorf("%w: stream %s has lost %d of its %d messages; %s",
				store.ErrDamaged, q.stream.Name, lost, state.LastSeq, a.mark.Remedy())
		}
		q.store.Logger.Error("queue messages are gone that the gateway did not delete: they were purged in NATS, or are damaged; "+
			"their nonces may be given again", "messages", lost-a.accepted)
		q.store.Observer.Lost(Kind)
		a.accepted = lost
		q.watchers.recheckDue.Store(true)
	}
	return state, nil
}

// unremoved returns how many records of deleted queues were still in the stream at the last measurement.
func (a *audit) unremoved() uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	expected := a.ledger.Removed + a.accepted
	return expected - min(expected, a.absent)
}

// maintain audits the stream, tells watchers of queues that are gone, and finishes the deletions of nodes that died.
func (q *Queues) maintain(ctx context.Context) {
	if !q.store.Shared() && q.audit.unremoved() > 0 {
		q.finishDeletions(ctx)
	}
	var unremoved uint64
	for stalled := 0; ctx.Err() == nil; q.store.Pause(ctx, auditInterval) {
		attempt, cancel := context.WithTimeout(ctx, store.AttemptTimeout)
		_, err := q.measure(attempt)
		cancel()
		if q.store.Failure() != nil {
			q.watchers.lost()
			return
		} else if err != nil {
			continue
		}
		q.watchers.recheck(ctx)
		before := unremoved
		unremoved = q.audit.unremoved()
		if unremoved == 0 || unremoved != before || q.removing.Load() > 0 {
			stalled = 0
			continue
		}
		stalled++
		if stalled%stalledAudits == 0 {
			q.finishDeletions(ctx)
		}
	}
}
