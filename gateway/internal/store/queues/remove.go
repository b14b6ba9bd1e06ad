package queues

import (
	"cmp"
	"context"
	"errors"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// A purge reads all that lies between a queue's messages, and every write waits meanwhile. So a queue is purged a step
// at a time, or, if it is spread thinly, removed message by message.
const (
	// stepBytes and stepRecords bound the part of the stream that one purge covers. JetStream's files hold 8 MB.
	stepBytes   = 4 << 20
	stepRecords = 8192
	// thinBytes is about how much of the stream can be read in the time that it takes to remove one message.
	thinBytes = 256 << 10
)

// finishDeletions removes the messages and tombstones that interrupted deletions have left.
func (q *Queues) finishDeletions(ctx context.Context) {
	leftovers, err := store.RetryValue(ctx, q.store, func(ctx context.Context) ([]log.Record, error) {
		_, leftovers, err := q.leftovers(ctx)
		return leftovers, err
	})
	if err == nil {
		q.removeAll(ctx, leftovers)
	}
}

// removeAll removes old ledgers, and tombstones with their queues. If it fails, maintain finishes the work later.
func (q *Queues) removeAll(ctx context.Context, records []log.Record) {
	q.removing.Add(1)
	defer q.removing.Add(-1)
	defer q.quota.Invalidate()
	for _, r := range records {
		var err error
		if token, isQueue := q.tokenOf(r); isQueue {
			err = q.removeMessages(ctx, token, r)
		}
		if err == nil {
			err = q.removeRecord(ctx, r.Seq)
		}
		if err != nil {
			if ctx.Err() == nil {
				q.store.Logger.Warn("a deleted queue still takes room, and will be removed later", "error", err)
			}
			return
		}
	}
}

func (q *Queues) removeRecord(ctx context.Context, seq uint64) error {
	return q.store.Retry(ctx, func(ctx context.Context) error { return q.stream.Delete(ctx, seq) })
}

// removeMessages removes all that precedes a tombstone on its subject.
func (q *Queues) removeMessages(ctx context.Context, token string, record log.Record) error {
	tombstone, err := decodeMessage(record)
	if err != nil {
		return err
	}
	state, err := q.stream.State(ctx)
	if err != nil {
		return err
	}
	firstSeq := state.FirstSeq
	if links := tombstone.before.links; len(links) > 0 && links[len(links)-1].nonce == 0 {
		firstSeq = links[len(links)-1].seq
	}
	recordBytes := state.Bytes / max(state.Msgs, 1)
	span := min(state.Bytes, (record.Seq-min(firstSeq, record.Seq))*recordBytes)
	if length := tombstone.Nonce; length == 1 || span > stepBytes+length*thinBytes {
		if err := q.removeLinked(ctx, token, tombstone.before.lastSeq()); err != nil {
			return err
		}
	}
	count, err := store.RetryValue(ctx, q.store, func(ctx context.Context) (uint64, error) { return q.stream.Count(ctx, token) })
	if err != nil || count <= 1 {
		return err
	}
	steps, err := q.purgeSteps(ctx, firstSeq, record.Seq, recordBytes)
	for i := 0; i < len(steps) && err == nil; i++ {
		err = q.store.Retry(ctx, func(ctx context.Context) error { return q.stream.Purge(ctx, token, steps[i]) })
	}
	return err
}

// purgeSteps cuts the stream from first to last into steps, and returns the sequences before which they end.
//
// It reads one record at each cut, which has JetStream index the file around it. A purge looks ahead for the queue's next
// message, and would otherwise read every file on the way at once.
func (q *Queues) purgeSteps(ctx context.Context, first, last, averageBytes uint64) (steps []uint64, err error) {
	for r := (log.Record{Seq: first}); ; steps = append(steps, r.Seq) {
		recordBytes := max(averageBytes, uint64(len(r.Data)), stepBytes/stepRecords)
		next := r.Seq + max(stepBytes/recordBytes, 1)
		if next >= last {
			return append(steps, last), nil
		}
		r, err = q.recordFrom(ctx, next)
		switch {
		case errors.Is(err, store.ErrNotFound): // it is unreadable
			r = log.Record{Seq: next}
		case err != nil:
			return nil, err
		}
		r.Seq = min(r.Seq, last) // a later queue of the same name may follow
	}
}

// removeLinked removes the message seq and its predecessors, as far as the links lead.
func (q *Queues) removeLinked(ctx context.Context, token string, seq uint64) error {
	for seq != 0 {
		records, err := store.RetryValue(ctx, q.store, func(ctx context.Context) ([]log.Record, error) {
			return q.stream.Fetch(ctx, []uint64{seq})
		})
		if err != nil || len(records) == 0 || records[0].Subject != q.stream.Root+token {
			return err
		}
		m, unreadable := decodeMessage(records[0])
		if err := q.removeRecord(ctx, seq); cmp.Or(err, unreadable) != nil {
			return err
		}
		seq = m.before.lastSeq()
	}
	return nil
}
