package queues

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// listingAge is how long the later pages of a listing may use the tokens that its first page has read.
	listingAge = time.Minute
	// parallelSummaries bounds the queues that a listing reads at once, and so the stream's blocks in memory.
	parallelSummaries = 4
)

// Summary describes one queue. The API shows its JSON.
type Summary struct {
	// Queue is empty if the queue is so damaged that its id cannot be read.
	Queue string `json:"id"`
	// Length is the number of messages, and Bytes the size of their bodies.
	Length    uint64    `json:"length"`
	Bytes     uint64    `json:"bytes"`
	LastWrite time.Time `json:"lastWrite"`
	Damaged   bool      `json:"damaged,omitempty"`
}

// listing keeps every queue's token, in order, while someone pages through them. JetStream has no cheaper way to go on
// after a subject.
type listing struct {
	mu     sync.Mutex
	tokens []string
	expiry *time.Timer
}

func (q *Queues) tokens(ctx context.Context, reuse bool) ([]string, error) {
	l := &q.listing
	l.mu.Lock()
	defer l.mu.Unlock()
	if reuse && l.tokens != nil {
		return l.tokens, nil
	}
	counts, err := q.stream.Counts(ctx)
	if err != nil {
		return nil, err
	}
	l.tokens = slices.Sorted(maps.Keys(counts))
	if l.expiry != nil {
		l.expiry.Stop()
	}
	l.expiry = time.AfterFunc(listingAge, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.tokens = nil
	})
	return l.tokens, nil
}

// List returns up to limit queues, in an order that stays the same. after is empty for the first page, and otherwise
// the next of the page before. next is empty after the last page.
func (q *Queues) List(ctx context.Context, after string, limit int) (page []Summary, next string, err error) {
	tokens, err := q.tokens(ctx, after != "")
	if err != nil {
		return nil, "", err
	}
	first, found := slices.BinarySearch(tokens, after)
	if found {
		first++
	}
	tokens = tokens[first:]
	if len(tokens) > limit {
		tokens, next = tokens[:limit], tokens[limit-1]
	}
	page = make([]Summary, len(tokens))
	readers, ctx := errgroup.WithContext(ctx)
	readers.SetLimit(parallelSummaries)
	for i, token := range tokens {
		readers.Go(func() (err error) {
			page[i], err = q.summarise(ctx, token)
			return err
		})
	}
	if err := readers.Wait(); err != nil {
		return nil, "", err
	}
	return slices.DeleteFunc(page, func(s Summary) bool { return s.Length == 0 }), next, nil
}

// summarise returns the zero Summary for a queue that has been deleted.
func (q *Queues) summarise(ctx context.Context, token string) (Summary, error) {
	s, err := q.describe(ctx, token)
	switch {
	case errors.Is(err, store.ErrNotFound), errors.Is(err, ErrDeleted):
		return Summary{}, nil
	case !errors.Is(err, store.ErrDamaged):
		return s, err
	}
	s.Damaged = true
	if s.Queue != "" {
		return s, nil
	}
	// The id is in any message that is readable.
	first, err := store.RetryValue(ctx, q.store, func(ctx context.Context) (log.Record, error) { return q.firstReadable(ctx, token) })
	if m, unreadable := decodeMessage(first); unreadable == nil {
		s.Queue = m.Queue
	}
	return s, err
}

// describe returns what it has found out, also if the queue is damaged.
func (q *Queues) describe(ctx context.Context, token string) (Summary, error) {
	var count uint64
	r, err := store.RetryValue(ctx, q.store, func(ctx context.Context) (r log.Record, err error) {
		r, count, err = q.stream.LastIntact(ctx, token)
		return r, err
	})
	last, unreadable := decodeMessage(r)
	if err := cmp.Or(err, unreadable); err != nil {
		return Summary{Length: count}, err
	}
	if last.tombstone {
		return Summary{}, ErrDeleted
	}
	e := last.end()
	s := Summary{Queue: last.Queue, Length: e.length, Bytes: e.bytes, LastWrite: r.Time}
	const pageBytes = 1 << 20
	for at := (Position{}); at.Nonce < e.unmeasured && err == nil; {
		var page []*Message
		page, err = q.Read(ctx, last.Queue, at, e.unmeasured, pageBytes)
		for _, m := range page {
			s.Bytes, at = s.Bytes+uint64(len(m.Body)), m.Next()
		}
	}
	if err == nil && count < e.length { // a message is missing, or one was appended between the two requests
		count, err = q.stream.Count(ctx, token)
		s.Damaged = count < e.length
	}
	if err == nil && count == 0 {
		return s, ErrDeleted
	}
	return s, err
}
