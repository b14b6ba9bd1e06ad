package queues

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// parallelReads is how many queues' ends the writer asks for at once.
const parallelReads = 32

// pendingAppend is an append on its way through the writer's goroutine.
type pendingAppend struct {
	*Message
	done func(error)

	counted bool  // against the quota
	unsure  bool  // it was sent and no answer came
	stored  bool  // by an attempt whose answer was lost
	refusal error // holds once the rest of its batch is stored
}

// attempt decides a batch against the queues' ends, and writes the appends that fit as one atomic compare-and-set.
func (w *writer) attempt(ctx context.Context, batch []*pendingAppend) error {
	if err := w.quota.Refresh(ctx); err != nil {
		return err
	}
	// Each lost race takes the nonce of at least one append, which the next round leaves out.
	for range len(batch) + 1 {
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
	return fmt.Errorf("%w: a queue's last message is not the one in its index", store.ErrDamaged)
}

func (w *writer) round(ctx context.Context, batch []*pendingAppend) error {
	unreadable, err := w.loadEnds(ctx, w.unknownEnds(batch))
	if err != nil {
		return err
	}
	var (
		st      = w.queues.stream
		winners []*pendingAppend
		msgs    []*nats.Msg
		size    int
		grown   = map[string]uint64{}
	)
	for _, p := range batch {
		end := w.ends[p.Queue]
		if p.unsure && p.Nonce < end.Nonce {
			holder, err := w.queues.find(ctx, p.Queue, p.Nonce)
			if err != nil {
				return err
			}
			p.unsure, p.stored = false, holder.tag == p.tag
		}
		if p.refusal = unreadable[p.Queue]; p.refusal != nil || p.stored {
			continue
		}
		if p.refusal = w.admit(p, end.Nonce+grown[p.Queue]); p.refusal != nil {
			continue
		}
		msg := st.Message(log.Token(p.Queue), p.encode())
		if grown[p.Queue]++; p.Nonce == end.Nonce {
			log.After(end.after, msg) // JetStream takes one condition a subject, and the batch's order holds the rest
		}
		winners, msgs, size = append(winners, p), append(msgs, msg), size+len(msg.Data)
	}
	if len(winners) == 0 {
		return nil
	}
	if err := w.queues.store.CheckRoom(2 * size); err != nil { // a batch is staged on disk before it is stored
		return err
	}
	last, err := st.Write(ctx, msgs...)
	for i, p := range winners {
		if err == nil {
			p.seq = last - uint64(len(winners)-1-i)
			w.ends[p.Queue] = p.Next()
		} else if errors.Is(err, store.ErrUnavailable) {
			p.unsure = true
		}
	}
	return err
}

// admit returns why p cannot join a queue of the given length, or nil.
func (w *writer) admit(p *pendingAppend, length uint64) error {
	switch {
	case p.Nonce != length:
		return nonceError{nonce: p.Nonce, length: length}
	case p.counted:
		return nil
	}
	err := w.quota.Take(p.size(), p.Nonce == 0)
	p.counted = err == nil
	return err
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

// unknownEnds returns the batch's queues whose ends must be read. A remembered end will do for a nonce below it, as
// queues only grow, and for one that fits, as the compare-and-set checks it; it cannot refuse a nonce beyond it.
func (w *writer) unknownEnds(batch []*pendingAppend) map[string]struct{} {
	unknown, grown := map[string]struct{}{}, map[string]uint64{}
	for _, p := range batch {
		end, known := w.ends[p.Queue]
		switch length := end.Nonce + grown[p.Queue]; {
		case !known || p.Nonce > length:
			unknown[p.Queue] = struct{}{}
		case p.Nonce == length:
			grown[p.Queue]++
		}
	}
	return unknown
}

// loadEnds reads the ends of queues. A damaged queue is returned with its error, so that it fails no other.
func (w *writer) loadEnds(ctx context.Context, queues map[string]struct{}) (unreadable map[string]error, failure error) {
	var (
		mu      sync.Mutex
		readers sync.WaitGroup
		slots   = make(chan struct{}, parallelReads)
	)
	unreadable = map[string]error{}
	for queue := range queues {
		slots <- struct{}{}
		readers.Go(func() {
			end, err := w.queues.end(ctx, queue)
			<-slots
			mu.Lock()
			defer mu.Unlock()
			switch {
			case err == nil:
				w.ends[queue] = end
			case errors.Is(err, store.ErrDamaged):
				unreadable[queue] = err
			default:
				failure = err
			}
		})
	}
	readers.Wait()
	return unreadable, failure
}
