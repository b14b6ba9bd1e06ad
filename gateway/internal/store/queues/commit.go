package queues

import (
	"context"
	"errors"
	"fmt"
	"maps"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// pendingAppend is an append on its way through the writer's goroutine.
type pendingAppend struct {
	*Message
	account *limit.Account
	done    func(error)

	counted     bool  // against the quota
	maybeStored bool  // it was sent, and may be stored although it was not acknowledged
	stored      bool  // an unacknowledged attempt turned out to have stored it
	refusal     error // why it was left out of the batch; final only once that batch is stored
}

// attempt decides a batch against the queues' ends, and writes the appends that fit as one atomic compare-and-set.
func (w *writer) attempt(ctx context.Context, batch []*pendingAppend) error {
	if err := w.queues.quota.Refresh(ctx, w.queues.measure); err != nil {
		return err
	}
	// A round loses its compare-and-set to a deletion, or to another node's append. That append has taken the nonce of
	// one in this batch, which the next round leaves out. So the number of rounds is bounded.
	for range 2*len(batch) + 1 {
		err := w.round(ctx, batch)
		if err == nil {
			return nil
		}
		for _, p := range batch {
			delete(w.ends, p.Queue)
		}
		if store.APICode(err) != jetstream.JSErrCodeStreamWrongLastSequence {
			return err
		}
	}
	if w.queues.store.Shared() { // a deposed leader refuses every attempt, until it finds out
		return fmt.Errorf("%w: NATS keeps refusing a write that fits its queue", store.ErrUnavailable)
	}
	return fmt.Errorf("%w: a queue's last message is not the one in its index", store.ErrDamaged)
}

func (w *writer) round(ctx context.Context, batch []*pendingAppend) error {
	// A stale end is enough to accept an append, since the compare-and-set checks it. Refusing one needs the current
	// end.
	if err := w.loadEnds(ctx, w.unknownEnds(batch), w.queues.stream.Count); err != nil {
		return err
	}
	if err := w.loadEnds(ctx, w.refusingEnds(batch), w.queues.currentCount); err != nil {
		return err
	}
	var (
		accepted []*pendingAppend
		msgs     []*nats.Msg
		grown    = map[string]end{}
	)
	for _, p := range batch {
		p.refusal = w.ends[p.Queue].unusable
		if p.refusal != nil {
			continue
		}
		e, follows := grown[p.Queue]
		if !follows {
			e = w.ends[p.Queue].end
		}
		if err := w.resolve(ctx, p); err != nil {
			return err
		}
		if p.stored {
			continue
		}
		token := log.Token(p.Queue)
		p.refusal = w.admit(p, token, e)
		if p.refusal != nil {
			continue
		}
		p.before, p.seq = e, inBatch+uint64(len(msgs))
		msg := p.encode(w.queues.stream, token)
		if !follows {
			log.After(e.lastSeq(), msg) // JetStream allows one condition a subject in a batch
		}
		accepted, msgs, grown[p.Queue] = append(accepted, p), append(msgs, msg), p.end()
	}
	if len(accepted) == 0 {
		return nil
	}
	last, err := w.queues.stream.Write(ctx, msgs...)
	if err != nil {
		for _, p := range accepted {
			p.maybeStored = p.maybeStored || store.MayBeStored(err)
		}
		return err
	}
	for queue, e := range grown {
		for i, l := range e.links {
			if l.seq >= inBatch {
				e.links[i].seq = last + 1 - uint64(len(msgs)) + (l.seq - inBatch)
			}
		}
		w.ends[queue] = knownEnd{end: e}
	}
	return nil
}

// resolve finds out whose message has the nonce of an append that may have been stored.
func (w *writer) resolve(ctx context.Context, p *pendingAppend) error {
	if !p.maybeStored || p.Nonce >= w.ends[p.Queue].length {
		return nil
	}
	page, err := w.queues.read(ctx, log.Token(p.Queue), Position{Nonce: p.Nonce}, p.Nonce+1, 1)
	if errors.Is(err, ErrDeleted) {
		return errBeingDeleted
	} else if err == nil {
		p.maybeStored, p.stored = false, page[0].tag == p.tag
	}
	return err
}

// admit returns why p cannot follow the end of its queue, or nil.
func (w *writer) admit(p *pendingAppend, token string, e end) error {
	switch {
	case w.queues.onHold(token, e):
		return errBeingDeleted
	case p.Nonce != e.length:
		return nonceError{nonce: p.Nonce, length: e.length}
	case p.counted:
		return nil
	}
	return p.count(w.queues.quota)
}

// nonceError refuses an append whose nonce is not its queue's length.
type nonceError struct{ nonce, length uint64 }

func (nonceError) Is(target error) bool { return target == store.ErrConflict }

func (e nonceError) Error() string {
	if e.nonce < e.length {
		return fmt.Sprintf("nonce %d is taken", e.nonce)
	}
	return fmt.Sprintf("nonce %d would leave a gap: the queue's next nonce is %d", e.nonce, e.length)
}

// unknownEnds returns the batch's queues whose ends the writer does not remember, or that were unusable.
func (w *writer) unknownEnds(batch []*pendingAppend) map[string]struct{} {
	unknown := map[string]struct{}{}
	for _, p := range batch {
		if e, known := w.ends[p.Queue]; !known || e.unusable != nil {
			unknown[p.Queue] = struct{}{}
		}
	}
	return unknown
}

// refusingEnds returns the batch's queues whose remembered ends would refuse an append.
func (w *writer) refusingEnds(batch []*pendingAppend) map[string]struct{} {
	refusing, grown := map[string]struct{}{}, map[string]uint64{}
	for _, p := range batch {
		e := w.ends[p.Queue]
		switch next := e.length + grown[p.Queue]; {
		case e.unusable != nil:
		case p.Nonce < e.length || p.Nonce > next:
			refusing[p.Queue] = struct{}{}
		case p.Nonce == next:
			grown[p.Queue]++
		}
	}
	return refusing
}

// knownEnd is a queue's end as the writer last saw it.
type knownEnd struct {
	end
	// unusable says that the queue is damaged or being deleted, which fails no other queue's appends.
	unusable error
}

func (w *writer) loadEnds(ctx context.Context, queues map[string]struct{}, count counter) error {
	loaded, err := log.AskEach(maps.Keys(queues), func(queue string) (knownEnd, error) {
		switch last, err := w.queues.last(ctx, log.Token(queue), count); {
		case errors.Is(err, store.ErrDamaged):
			return knownEnd{unusable: err}, nil
		case last == nil:
			return knownEnd{}, err
		case last.tombstone:
			return knownEnd{unusable: errBeingDeleted}, nil
		default:
			return knownEnd{end: last.end()}, nil
		}
	})
	maps.Copy(w.ends, loaded)
	return err
}
