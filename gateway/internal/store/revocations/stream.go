package revocations

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const kind = "revocations"

// StreamName returns the name of a deployment's stream of revocations.
func StreamName(prefix string) string { return log.StreamName(prefix, kind) }

// stream holds one Revocation as JSON on each user's subject.
type stream struct {
	*log.Stream
	store *store.Store
}

func openStream(ctx context.Context, s *store.Store) (stream, error) {
	st, err := log.Open(ctx, s, kind, jetstream.StreamConfig{
		MaxMsgsPerSubject: 1,
		RePublish:         &jetstream.RePublish{Source: s.Prefix + "." + kind + ".>", Destination: s.Prefix + ".stored." + kind + ".>"},
	})
	return stream{st, s}, err
}

func decode(record log.Record) (entry, error) {
	e := entry{seq: record.Seq}
	if err := json.Unmarshal(record.Data, &e.Revocation); err != nil {
		return e, fmt.Errorf("%w: revocation %d: %w", store.ErrDamaged, record.Seq, err)
	}
	return e, nil
}

// read returns every user's last record. They include all changes up to end.
func (st stream) read(ctx context.Context) (entries map[string]entry, end uint64, err error) {
	state, err := st.CurrentState(ctx)
	if err != nil {
		return nil, 0, err
	}
	// Reading on past the end finds a record that is replaced meanwhile.
	entries = map[string]entry{}
	err = st.Each(ctx, log.Everything, 1, math.MaxUint64, func(record log.Record) error {
		e, err := decode(record)
		entries[e.User] = e
		return err
	})
	return entries, state.LastSeq, err
}

// update stores what change makes of a user's record, and returns the new record's sequence, or 0 if change declines.
// The write is a compare-and-set, so one that arrives late cannot undo a later change.
func (st stream) update(ctx context.Context, user string, change func(old entry) (r Revocation, write bool)) (seq uint64, err error) {
	subject := log.Token(user)
	attempt := func(ctx context.Context) error {
		var old entry
		record, err := st.Last(ctx, subject)
		if err == nil {
			old, err = decode(record)
		}
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
		r, write := change(old)
		if !write {
			return nil
		}
		data, err := json.Marshal(r)
		if err == nil {
			seq, err = st.WriteReserved(ctx, log.After(old.seq, st.Message(subject, data)))
		}
		return err
	}
	for err = store.ErrConflict; errors.Is(err, store.ErrConflict) && ctx.Err() == nil; {
		err = st.store.Retry(ctx, attempt)
	}
	return seq, err
}

// remove purges an entry, unless its user has a later one.
func (st stream) remove(ctx context.Context, e entry) error {
	return st.Purge(ctx, log.Token(e.User), e.seq+1)
}

// Export calls visit for each revocation in force, for a backup. It creates nothing.
func Export(ctx context.Context, s *store.Store, visit func(Revocation) error) error {
	if exists, err := log.Exists(ctx, s, kind); !exists {
		return err
	}
	st, err := openStream(ctx, s)
	if err != nil {
		return err
	}
	entries, _, err := st.read(ctx)
	for _, user := range slices.Sorted(maps.Keys(entries)) {
		if e := entries[user]; err == nil && e.active(time.Now()) {
			err = visit(e.Revocation)
		}
	}
	return err
}

// Import stores one revocation of a backup. It may be repeated.
func Import(ctx context.Context, s *store.Store, r Revocation) error {
	st, err := openStream(ctx, s)
	if err == nil {
		_, err = st.update(ctx, r.User, func(entry) (Revocation, bool) { return r, true })
	}
	return err
}
