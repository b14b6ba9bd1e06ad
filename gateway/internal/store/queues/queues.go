// Package queues stores Seed's queues: append-only lists of messages, which all nodes share.
//
// All queues are in one stream, each on a subject of its own. Every append is a compare-and-set on the queue's last
// message. A message links to earlier ones of its queue (message.go), so that reading a queue costs what the queue
// holds, however large the stream is (read.go). A deletion is recorded in a ledger (delete.go), so that messages that
// are missing for any other reason are noticed (audit.go).
package queues

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/semaphore"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// Kind names the stream.
const Kind = "queues"

// ErrDeleted tells a reader that its queue has been deleted.
var ErrDeleted = errors.New("the queue has been deleted")

// Queues is one node's handle on the queues. A queue that nobody writes or watches has no state here. The methods are
// safe for concurrent use.
type Queues struct {
	store    *store.Store
	stream   *log.Stream
	quota    *log.Quota
	writer   *writer
	watchers *watchers
	holds    *log.Hints // see delete.go
	audit    audit
	listing  listing

	deleting *semaphore.Weighted // held while this node writes the ledger
	removing atomic.Int32        // this node's calls of removeAll that are under way
	running  context.Context     // ends when the store closes
}

// Open opens the queues, which close with the store. maxQueues bounds their number, as NATS keeps an
// index entry in memory for each; 0 means the default of --max-queues.
func Open(ctx context.Context, s *store.Store, maxQueues int) (*Queues, error) {
	q, err := open(ctx, s, maxQueues)
	if err != nil {
		return nil, err
	}
	q.holds = log.OpenHints(s, Kind, holdTime)
	var stop context.CancelFunc
	q.running, stop = context.WithCancel(context.Background())
	s.OnClose(stop)
	s.OnClose(q.watchers.close)
	q.writer = newWriter(q)
	s.Go(q.writer.Run, q.maintain)
	s.OnClose(func() { q.writer.Drain(closeGrace) })
	return q, nil
}

// open is Open for reading only.
func open(ctx context.Context, s *store.Store, maxQueues int) (*Queues, error) {
	st, err := log.Open(ctx, s, Kind, jetstream.StreamConfig{
		RePublish: &jetstream.RePublish{Source: s.Prefix + "." + Kind + ".>", Destination: s.Prefix + ".appended.>"},
	})
	if err != nil {
		return nil, err
	}
	quota := log.NewQuota(st, cmp.Or(maxQueues, config.Default.Seed.MaxQueues), "--max-queues")
	q := &Queues{store: s, stream: st, quota: quota, deleting: semaphore.NewWeighted(1)}
	q.watchers = &watchers{queues: q}
	s.Track(Kind, q.usage)
	return q, s.Retry(ctx, func(ctx context.Context) error { return q.quota.Refresh(ctx, q.measure) })
}

// usage is the stream's state, with only the queues counted as subjects.
func (q *Queues) usage(ctx context.Context) (jetstream.StreamState, error) {
	state, err := q.stream.StateOf(ctx, ledgerSubject)
	state.NumSubjects -= uint64(len(state.Subjects))
	return state, err
}

// tokenOf returns the token of the queue that a record belongs to, and false for the ledger.
func (q *Queues) tokenOf(r log.Record) (token string, ok bool) {
	token = strings.TrimPrefix(r.Subject, q.stream.Root)
	return token, token != ledgerSubject
}

// currentEnd returns a queue's end, with every append and deletion that was acknowledged on any node.
func (q *Queues) currentEnd(ctx context.Context, token string) (end, error) {
	last, err := store.RetryValue(ctx, q.store, func(ctx context.Context) (*Message, error) { return q.last(ctx, token, q.currentCount) })
	if last == nil || last.tombstone {
		return end{}, err
	}
	return last.end(), err
}

// counter makes one attempt to get the number of records on a queue's subject.
type counter func(ctx context.Context, token string) (uint64, error)

// currentCount is a counter that is never stale. Stream.Count is cheaper, but a deposed leader may answer it.
func (q *Queues) currentCount(ctx context.Context, token string) (uint64, error) {
	state, err := q.stream.Current(ctx, token)
	return state.Subjects[q.stream.Root+token], err
}

// last returns a queue's last message or its tombstone, and nil if it has neither.
//
// JetStream reports a message that fails its checksum as not found, or gives the one before it. The count in its
// index shows both.
func (q *Queues) last(ctx context.Context, token string, count counter) (*Message, error) {
	// The two answers also differ if the queue is deleted between them, or if a deposed leader gives the second.
	const attempts = 3
	for attempt := 1; ; attempt++ {
		records, err := count(ctx, token)
		if err != nil || records == 0 {
			return nil, err
		}
		r, err := q.stream.Last(ctx, token)
		if err == nil {
			var last *Message
			last, err = decodeMessage(r)
			if err != nil || last.Nonce+1 >= records {
				return last, err
			}
		} else if !errors.Is(err, store.ErrNotFound) {
			return nil, err
		}
		if attempt == attempts {
			return nil, errMissingMessage(records - 1)
		}
	}
}

// firstReadable makes one attempt to get the first record on a queue's subject that JetStream can read, or the zero one.
func (q *Queues) firstReadable(ctx context.Context, token string) (log.Record, error) {
	page, err := q.stream.Scan(ctx, token, 1, 1, 1)
	if len(page) == 0 {
		return log.Record{}, err
	}
	return page[0], nil
}

// recordFrom returns the stream's first record from sequence seq on.
func (q *Queues) recordFrom(ctx context.Context, seq uint64) (log.Record, error) {
	return store.RetryValue(ctx, q.store, func(ctx context.Context) (log.Record, error) {
		return q.stream.Get(ctx, log.Query{Seq: seq, NextFor: log.Everything})
	})
}

// errMissingMessage does not name the queue: its id is a secret, and errors are logged.
func errMissingMessage(nonce uint64) error {
	return fmt.Errorf("%w: message %d of the queue is unreadable", store.ErrDamaged, nonce)
}

// Empty reports whether no queue holds a message.
func (q *Queues) Empty(ctx context.Context) (bool, error) {
	state, err := store.RetryValue(ctx, q.store, q.usage)
	return state.NumSubjects == 0, err
}
