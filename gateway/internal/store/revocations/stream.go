package revocations

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	mainKind = "revocations"
	copyKind = "revocations_copy"
)

// StreamNames returns the names of a deployment's streams of revocations.
func StreamNames(prefix string) []string {
	return []string{store.StreamName(prefix, mainKind), store.StreamName(prefix, copyKind)}
}

// stream is the main stream or the copy. It holds one record on each user's subject.
type stream struct {
	*log.Stream
	store *store.Store
}

func openStream(ctx context.Context, s *store.Store, kind string) (stream, error) {
	config := jetstream.StreamConfig{MaxMsgsPerSubject: 1}
	if kind == mainKind {
		config.RePublish = &jetstream.RePublish{Source: s.Prefix + "." + kind + ".>", Destination: s.Prefix + ".stored." + kind + ".>"}
	}
	st, err := log.Open(ctx, s, kind, config)
	return stream{st, s}, err
}

// contents is what can be read of one stream.
type contents struct {
	entries map[string]entry // by user
	end     uint64           // entries include all changes up to this sequence
	readAt  time.Time        // by the clock of NATS
	damage  error            // says why entries may lack something
}

// whole reports whether the stream exists, and all of it has been read.
func (c contents) whole() bool { return c.entries != nil && c.damage == nil }

func (st stream) read(ctx context.Context) (contents, error) {
	c := contents{entries: map[string]entry{}}
	reading, err := st.All(ctx, func(record log.Record) error {
		e, err := st.decode(record)
		if err != nil {
			c.damage = err
		} else {
			c.entries[e.User] = e
		}
		return nil
	})
	if err != nil {
		return contents{}, err
	}
	c.end, c.readAt, c.damage = reading.End, st.Now(), cmp.Or(reading.Damage, c.damage)
	return c, nil
}

// readIfThere is read for a stream that may not exist, or not open. It creates nothing, and has no entries then.
func readIfThere(ctx context.Context, s *store.Store, kind string) (contents, error) {
	if exists, err := log.Exists(ctx, s, kind); !exists {
		return contents{}, err
	}
	st, err := openStream(ctx, s, kind)
	switch {
	case errors.Is(err, store.ErrDamaged):
		return contents{damage: err}, nil
	case err != nil:
		return contents{}, err
	}
	return st.read(ctx)
}

// last makes one attempt to read a user's entry.
func (st stream) last(ctx context.Context, user string) (entry, error) {
	record, _, err := st.LastIntact(ctx, log.Token(user))
	if err != nil {
		return entry{}, log.IgnoreNotFound(err)
	}
	return st.decode(record)
}

// replacement is a compare-and-set, so a write that arrives late cannot undo a later change.
type replacement struct {
	old, with entry
}

// replace makes one attempt to store all of the replacements or none, and returns the sequence of the last.
func (st stream) replace(ctx context.Context, all ...replacement) (seq uint64, err error) {
	var msgs []*nats.Msg
	for _, r := range all {
		data, err := st.encode(r.with)
		if err != nil {
			return 0, err
		}
		msgs = append(msgs, log.After(r.old.revision, st.Message(log.Token(r.with.User), data)))
	}
	return st.WriteReserved(ctx, msgs...)
}

// replaceMany stores replacements in batches, and leaves out a batch that another write has overtaken.
func (st stream) replaceMany(ctx context.Context, all []replacement) error {
	for batch := range slices.Chunk(all, log.MaxBatch) {
		err := st.store.Retry(ctx, func(ctx context.Context) error {
			_, err := st.replace(ctx, batch...)
			return err
		})
		if err != nil && !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
	return nil
}

func (st stream) clear(ctx context.Context, damage error) error {
	st.store.Logger.Error("a stream of revocations is damaged; writing it again from the other", "error", damage)
	return st.Clear(ctx)
}
