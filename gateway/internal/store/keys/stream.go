package keys

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/semaphore"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

// maxBatches keeps a node well under the 50 atomic batches that NATS takes at once for one stream.
const maxBatches = 8

// stream is the table of a gateway with a store. Each id is a subject, and JetStream drops the old records.
type stream struct {
	store   *store.Store
	config  jetstream.StreamConfig
	opening *semaphore.Weighted
	opened  atomic.Pointer[log.Stream]
	batches *semaphore.Weighted
}

func newStream(s *store.Store, lifetime time.Duration, most int) *stream {
	return &stream{
		store: s, config: jetstream.StreamConfig{MaxMsgsPerSubject: 1, MaxAge: lifetime, MaxMsgs: int64(most)},
		opening: semaphore.NewWeighted(1), batches: semaphore.NewWeighted(maxBatches),
	}
}

func (s *stream) open(ctx context.Context) error {
	if err := s.store.AwaitConnection(ctx); err != nil || s.opened.Load() != nil {
		return err
	}
	if err := s.opening.Acquire(ctx, 1); err != nil {
		return store.Classify(err)
	}
	defer s.opening.Release(1)
	if s.opened.Load() != nil {
		return nil
	}
	st, err := log.Open(ctx, s.store, "keys", s.config)
	s.opened.Store(st)
	return err
}

func (i id) subject() string { return base64.RawURLEncoding.EncodeToString(i[:]) }

// get may be answered by a deposed leader. That is harmless, since counts only grow and every write has a condition.
func (s *stream) get(ctx context.Context, ids []id) (map[id]record, error) {
	st := s.opened.Load()
	return log.AskEach(slices.Values(ids), func(i id) (record, error) {
		last, err := store.RetryValue(ctx, s.store, func(ctx context.Context) (log.Record, error) { return st.Last(ctx, i.subject()) })
		if err != nil {
			return record{}, err
		}
		r := varint.Reader{Rest: last.Data}
		found := record{owner: r.Number(), sent: int(r.Number()), sum: r.Number(), revision: last.Seq, age: st.Now().Sub(last.Time)}
		if r.Bad || found.sent < 0 {
			return record{}, fmt.Errorf("%w: record %d of stream %s is no key", store.ErrDamaged, last.Seq, st.Name)
		}
		return found, nil
	})
}

func (s *stream) swap(ctx context.Context, ids []id, records []record) (uint64, error) {
	if len(ids) > 1 {
		if err := s.batches.Acquire(ctx, 1); err != nil {
			return 0, store.Classify(err)
		}
		defer s.batches.Release(1)
	}
	st := s.opened.Load()
	write := log.Append{Stream: st, Reserved: records[0].owner == 0} // a full store must still take a release
	last, err := write.Send(ctx, func() []*nats.Msg {
		msgs := make([]*nats.Msg, len(ids))
		for i, r := range records {
			msgs[i] = log.After(r.revision, st.Message(ids[i].subject(), varint.Append(nil, r.owner, uint64(r.sent), r.sum)))
		}
		return msgs
	})
	if errors.Is(err, context.Canceled) {
		return 0, log.ErrUnconfirmed
	}
	return last + 1 - uint64(len(ids)), err
}
