package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go/jetstream"
)

// JetStream reports a message that fails its checksum as not found, and drops such messages when it rebuilds its
// index. The checks here keep either from passing for "never written".

// lastIntact is last, checked against the stream's index, whose count of the subject's messages it also returns. A
// damaged message can hide behind the one before it, and only that count shows it.
func (st *stream) lastIntact(ctx context.Context, suffix string) (msg stored, count uint64, err error) {
	subject := st.root + suffix
	state, err := st.stateOf(ctx, subject)
	if err != nil {
		return msg, 0, err
	}
	if count = state.Subjects[subject]; count == 0 {
		return msg, 0, ErrNotFound
	}
	if msg, err = st.last(ctx, suffix); errors.Is(err, ErrNotFound) {
		err = fmt.Errorf("%w: a message in stream %s is unreadable", ErrDamaged, st.name)
	}
	return msg, count, err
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
