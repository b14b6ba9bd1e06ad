package queues

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/bytedance/sonic"
	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// A deletion has two steps. The first is one atomic batch: a tombstone after the queue's last message, and a new
// ledger. From then on the queue counts as empty. The second step (remove.go) removes the messages, then the
// tombstone, and any node finishes it if it was interrupted. The queue takes no append in between.
//
// A busy queue's appends may keep winning the compare-and-set against the tombstone. So a deletion that has lost puts
// the queue on hold: it asks every node to refuse appends to it for a moment. The hint has the sequence of one of the
// queue's messages, which tells it from a later queue of the same name.

const (
	ledgerSubject = "ledger.deleted"
	// holdTime covers one more attempt at a deletion.
	holdTime = store.AttemptTimeout
)

var (
	errBeingDeleted = fmt.Errorf("%w: the queue is being deleted", store.ErrUnavailable)
	errUnremovable  = fmt.Errorf("%w: an unreadable message of the queue cannot be deleted; "+
		"make a backup with --skip-damaged, and restore it into a new store", store.ErrDamaged)
)

// ledger accounts for the records that deletions take out of the stream.
type ledger struct {
	// Removed counts them all, those that are still to go included.
	Removed uint64 `json:"removed"`
	// Tombstones is how many precede this ledger in its batch.
	Tombstones uint64 `json:"tombstones"`
	// Unfinished is the sequences of the earlier tombstones and ledgers that were still there.
	Unfinished []uint64 `json:"unfinished"`

	seq uint64 // 0 if no queue was ever deleted
}

func (q *Queues) readLedger(ctx context.Context) (l ledger, err error) {
	r, _, err := q.stream.LastIntact(ctx, ledgerSubject)
	if errors.Is(err, store.ErrNotFound) {
		return l, nil
	} else if err != nil {
		return l, err
	}
	if err := sonic.ConfigStd.Unmarshal(r.Data, &l); err != nil {
		return l, fmt.Errorf("%w: the ledger of deleted queues is unreadable: %w", store.ErrDamaged, err)
	}
	l.seq = r.Seq
	return l, nil
}

// leftovers returns the ledger, and the tombstones and old ledgers that are still in the stream.
func (q *Queues) leftovers(ctx context.Context) (ledger, []log.Record, error) {
	l, err := q.readLedger(ctx)
	if err != nil {
		return l, nil, err
	}
	seqs := l.Unfinished
	for seq := l.seq - l.Tombstones; seq < l.seq; seq++ {
		seqs = append(seqs, seq)
	}
	records, err := q.stream.Fetch(ctx, seqs)
	return l, records, err
}

// Delete removes a queue with all its messages, and its watchers are told. The queue's next nonce is 0 again. It fails
// with store.ErrNotFound if the queue is empty. A full store takes it too.
//
// JetStream cannot remove a message that fails its checksum. Delete then removes the others, and fails with
// store.ErrDamaged.
func (q *Queues) Delete(ctx context.Context, queue string) error {
	token := log.Token(queue)
	var written []log.Record
	maybeStored := false
	err := q.stream.Update(ctx, func(ctx context.Context) error {
		tombstone, err := q.tombstoneFor(ctx, token)
		if err != nil {
			return err
		}
		written, err = q.writeTombstones(ctx, map[string]*Message{token: tombstone})
		maybeStored = maybeStored || store.MayBeStored(err)
		if errors.Is(err, store.ErrConflict) {
			q.holds.Send(token, tombstone.before.lastSeq())
		}
		return err
	})
	switch {
	case errors.Is(err, store.ErrNotFound) && maybeStored:
		return nil
	case err != nil:
		return err
	}
	q.removeAll(q.running, written) // not ctx: the caller's leaving must not stop it
	if _, err := q.last(ctx, token, q.stream.Count); errors.Is(err, store.ErrDamaged) {
		return errUnremovable
	}
	return nil
}

// onHold reports whether the queue with the given end is on hold.
func (q *Queues) onHold(token string, e end) bool {
	seq, held := q.holds.Get(token)
	return held && e.length > 0 && e.links[len(e.links)-1].seq <= seq
}

// tombstoneFor returns the tombstone that would follow a queue's last message.
func (q *Queues) tombstoneFor(ctx context.Context, token string) (*Message, error) {
	last, err := q.last(ctx, token, q.currentCount)
	switch {
	case errors.Is(err, store.ErrDamaged): // nobody can append to it, so the tombstone needs no condition
		// The ledger would count the unreadable messages as removed once more, and that would hide a later loss.
		if first, err := q.firstReadable(ctx, token); first.Seq == 0 {
			return nil, cmp.Or(err, errUnremovable)
		}
		count, err := q.stream.Count(ctx, token)
		return &Message{tombstone: true, before: end{length: count}}, err
	case err != nil:
		return nil, err
	case last == nil || last.tombstone:
		return nil, store.ErrNotFound
	}
	return &Message{tombstone: true, before: last.end()}, nil
}

// writeTombstones makes one attempt at a deletion's first step, for queues by their tokens. It returns what the second
// step must remove, which is nothing after an error.
func (q *Queues) writeTombstones(ctx context.Context, tombstones map[string]*Message) (written []log.Record, err error) {
	if err := q.deleting.Acquire(ctx, 1); err != nil {
		return nil, store.Classify(err)
	}
	defer q.deleting.Release(1)
	previous, leftovers, err := q.leftovers(ctx)
	if err != nil {
		return nil, err
	}
	next := ledger{Removed: previous.Removed, Tombstones: uint64(len(tombstones))}
	for _, r := range leftovers {
		next.Unfinished = append(next.Unfinished, r.Seq)
	}
	var msgs []*nats.Msg
	for token, tombstone := range tombstones {
		msg := tombstone.encode(q.stream, token)
		if seq := tombstone.before.lastSeq(); seq != 0 {
			log.After(seq, msg)
		}
		msgs, next.Removed = append(msgs, msg), next.Removed+tombstone.before.length+1
	}
	if previous.seq != 0 {
		next.Removed, next.Unfinished = next.Removed+1, append(next.Unfinished, previous.seq)
		written = append(written, log.Record{Seq: previous.seq, Subject: q.stream.Root + ledgerSubject})
	}
	text, _ := sonic.ConfigStd.Marshal(next) // it holds only numbers
	seq, err := q.stream.WriteReserved(ctx, append(msgs, log.After(previous.seq, q.stream.Message(ledgerSubject, text)))...)
	if err != nil {
		return nil, err
	}
	for i, msg := range msgs {
		written = append(written, log.Record{Seq: seq - uint64(len(msgs)-i), Subject: msg.Subject, Header: msg.Header})
	}
	return written, nil
}
