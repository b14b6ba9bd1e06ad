package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go/jetstream"
)

// JetStream reports a message that fails its checksum as not found, and drops such messages when it rebuilds its
// index. The checks here keep either from passing for "never written".

// lastIntact is last, except that ErrNotFound means that the stream's index has no such subject either.
func (st *stream) lastIntact(ctx context.Context, suffix string) (stored, error) {
	msg, err := st.last(ctx, suffix)
	if !errors.Is(err, ErrNotFound) {
		return msg, err
	}
	request, err := json.Marshal(map[string]string{"subjects_filter": st.root + suffix})
	if err != nil {
		return msg, err
	}
	reply, err := st.ask(ctx, "INFO", request)
	if err != nil {
		return msg, err
	}
	if len(reply.State.Subjects) == 0 {
		return msg, ErrNotFound
	}
	// It may have been written between the two questions.
	if msg, err = st.last(ctx, suffix); errors.Is(err, ErrNotFound) {
		return msg, fmt.Errorf("%w: a message in stream %s is unreadable", ErrDamaged, st.name)
	}
	return msg, err
}

func holes(state jetstream.StreamState) uint64 { return state.LastSeq - state.Msgs }

// forbidHoles makes a missing message an ErrDamaged, in a stream from which nothing is ever deleted. The embedded
// store remembers in a file how many were missing when that file was made. An external one has no place for that,
// and logs those missing at start-up.
func (st *stream) forbidHoles() error {
	state := st.js.CachedInfo().State
	st.acceptedHoles = holes(state)
	if e := st.store.embedded; e != nil {
		m, err := e.dir.openMark(st.name+".lost", holes(state))
		if err != nil {
			return err
		}
		st.acceptedHoles = m.seq
		if err := st.checkHoles(state); err != nil {
			return fmt.Errorf("%w; %s", err, m.remedy())
		}
	}
	if holes(state) > 0 {
		st.store.log.Error("stored messages are lost, and their nonces may be given again", "stream", st.name, "lost", holes(state))
	}
	return nil
}

func (st *stream) checkHoles(state jetstream.StreamState) error {
	if holes(state) <= st.acceptedHoles {
		return nil
	}
	return fmt.Errorf("%w: stream %s has lost %d of its %d messages", ErrDamaged, st.name, holes(state), state.LastSeq)
}
