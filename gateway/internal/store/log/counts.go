package log

import (
	"context"
	"maps"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// Counts returns the number of messages on each subject that is one [Token], by that token.
//
// JetStream lists up to 100,000 subjects in a reply, and cannot be asked for fewer. So if a distant stream has more than
// max_payload holds, Counts reads the whole stream.
func (st *Stream) Counts(ctx context.Context) (map[string]uint64, error) {
	state, err := st.State(ctx)
	if err != nil {
		return nil, err
	}
	// Counts are seldom this long, which leaves room for subjects that appear meanwhile.
	entryBytes := len(st.Root) + len(Token("")) + len(`"":1000000000,`)
	if st.distant.Load() && int(state.NumSubjects)*entryBytes > st.store.MaxPayload() {
		return st.countRecords(ctx, state)
	}
	// JetStream answers in pages by position. They overlap here, since subjects that go meanwhile shift the rest.
	const overlap = 10_000
	counts := map[string]uint64{}
	for offset := 0; ; {
		info, err := store.RetryValue(ctx, st.store, func(ctx context.Context) (*store.StreamInfo, error) { return st.info(ctx, "*", offset) })
		if err != nil {
			return nil, err
		}
		page := info.State.Subjects
		for subject, count := range page {
			counts[strings.TrimPrefix(subject, st.Root)] = count
		}
		if offset+len(page) >= info.Total || len(page) <= overlap {
			return counts, nil
		}
		offset += len(page) - overlap
	}
}

// countRecords counts by reading the records that the stream had in the given state.
func (st *Stream) countRecords(ctx context.Context, state jetstream.StreamState) (map[string]uint64, error) {
	counts, read := map[string]uint64{}, uint64(0)
	err := st.Walk(ctx, state, func(r Record) error {
		read++
		if token := strings.TrimPrefix(r.Subject, st.Root); !strings.Contains(token, ".") {
			counts[token]++
		}
		return nil
	})
	if err != nil || read >= state.Msgs {
		return counts, err
	}
	// Only the leader's index tells a record that has been deleted from one that is unreadable.
	counts, err = AskEach(maps.Keys(counts), func(token string) (uint64, error) {
		return store.RetryValue(ctx, st.store, func(ctx context.Context) (uint64, error) { return st.Count(ctx, token) })
	})
	maps.DeleteFunc(counts, func(_ string, count uint64) bool { return count == 0 })
	return counts, err
}
