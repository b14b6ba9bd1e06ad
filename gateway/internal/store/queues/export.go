package queues

import (
	"context"
	"errors"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// Exporter takes the queues' messages for a backup. An error from any of its functions ends the export.
type Exporter struct {
	// Message takes each queue's messages in the order of their nonces, from 0.
	Message func(*Message) error
	// Deleted takes back the messages of a queue that was deleted during the export.
	Deleted func(queue string) error
	// Damaged is told of a queue whose messages could be read only up to one that is missing.
	Damaged func(cause error) error
	// Progress is told how many of the stream's records have been read.
	Progress func(done, total uint64)
}

// exported is what an export has seen of one queue.
type exported struct {
	queue    string
	firstSeq uint64
	length   uint64 // of the messages passed on
	broken   bool   // a record did not follow those
}

// Export passes on every message that was acknowledged before the call. Other nodes may go on writing and deleting.
func Export(ctx context.Context, s *store.Store, to Exporter) error {
	if exists, err := log.MayExist(ctx, s, Kind); !exists {
		return err
	}
	q, err := open(ctx, s, 0)
	if err != nil {
		return err
	}
	// Count the messages before fixing the export's last record. A queue that comes out shorter than its count has been
	// deleted meanwhile, or is damaged.
	counts, err := q.stream.Counts(ctx)
	if err != nil {
		return err
	}
	state, err := q.stream.CurrentState(ctx)
	if err != nil {
		return err
	}
	seen := make(map[string]*exported, len(counts))
	for token := range counts {
		seen[token] = new(exported)
	}
	var done uint64
	err = q.stream.Walk(ctx, state, func(r log.Record) error {
		done++
		to.Progress(done, state.Msgs)
		token, isQueue := q.tokenOf(r)
		if !isQueue {
			return nil
		}
		if seen[token] == nil {
			seen[token] = new(exported)
		}
		return seen[token].take(r, to)
	})
	if err != nil {
		return err
	}
	for token, e := range seen {
		if e.broken || e.length < counts[token] {
			if err := q.explainShort(ctx, token, e, state.LastSeq, to); err != nil {
				return err
			}
		}
	}
	return nil
}

func (e *exported) take(r log.Record, to Exporter) error {
	m, err := decodeMessage(r)
	e.broken = e.broken || err != nil || m.tombstone || m.Nonce != e.length
	if e.broken {
		return nil
	}
	e.length++
	if m.Nonce == 0 {
		e.queue, e.firstSeq = m.Queue, m.seq
	}
	return to.Message(m)
}

// explainShort finds out whether a queue that came out short was deleted meanwhile, or is damaged.
func (q *Queues) explainShort(ctx context.Context, token string, e *exported, lastSeq uint64, to Exporter) error {
	now, err := q.currentEnd(ctx, token)
	if err != nil && !errors.Is(err, store.ErrDamaged) {
		return err
	}
	deleted := err == nil && now.length == 0
	if n := len(now.links); n > 0 && now.links[n-1].nonce == 0 { // it may be a later queue of the same name
		first := now.links[n-1].seq
		deleted = first > lastSeq || e.firstSeq != 0 && first != e.firstSeq
		if first == e.firstSeq && !e.broken { // then the count may have been that of an earlier queue
			switch whole, err := q.endsBy(ctx, e, now.length, lastSeq); {
			case errors.Is(err, ErrDeleted):
				deleted = true
			case whole || err != nil && !errors.Is(err, store.ErrDamaged):
				return err
			}
		}
	}
	switch {
	case !deleted:
		return to.Damaged(errMissingMessage(e.length))
	case e.length > 0:
		return to.Deleted(e.queue)
	}
	return nil
}

// endsBy reports whether a queue, which now has the given length, had only the exported messages up to record lastSeq.
func (q *Queues) endsBy(ctx context.Context, e *exported, length, lastSeq uint64) (bool, error) {
	if length <= e.length {
		return length == e.length, nil
	}
	page, err := q.Read(ctx, e.queue, Position{Nonce: e.length}, e.length+1, 1)
	return err == nil && page[0].seq > lastSeq, err
}
