package log

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// JetStream reports a message that fails its checksum as not found, and drops such messages when it rebuilds its
// index. The checks here keep either from passing for "never written".

// LastIntact is Last, checked against the stream's index, whose count of the subject's messages it also returns. A
// damaged message can hide behind the one before it, and only that count shows it.
func (st *Stream) LastIntact(ctx context.Context, suffix string) (msg Record, count uint64, err error) {
	subject := st.Root + suffix
	state, err := st.stateOf(ctx, subject)
	if err != nil {
		return msg, 0, err
	}
	if count = state.Subjects[subject]; count == 0 {
		return msg, 0, store.ErrNotFound
	}
	if msg, err = st.Last(ctx, suffix); errors.Is(err, store.ErrNotFound) {
		err = fmt.Errorf("%w: a message in stream %s is unreadable", store.ErrDamaged, st.Name)
	}
	return msg, count, err
}

func holes(state jetstream.StreamState) uint64 { return state.LastSeq - state.Msgs }

// ForbidHoles makes a missing message an ErrDamaged, in a stream from which nothing is ever deleted. The embedded
// store remembers in a file how many were missing when that file was made. An external one has no place for that,
// and logs those missing at start-up.
func (st *Stream) ForbidHoles() error {
	state := st.JS.CachedInfo().State
	st.acceptedHoles = holes(state)
	if !st.store.Shared() {
		m, err := st.store.OpenMark(st.Name+".lost", holes(state))
		if err != nil {
			return err
		}
		st.acceptedHoles = m.Value()
		if err := st.checkHoles(state); err != nil {
			return fmt.Errorf("%w; %s", err, m.Remedy())
		}
	}
	if holes(state) > 0 {
		st.store.Logger.Error("stored messages are lost, and their nonces may be given again", "stream", st.Name, "lost", holes(state))
	}
	return nil
}

func (st *Stream) checkHoles(state jetstream.StreamState) error {
	if holes(state) <= st.acceptedHoles {
		return nil
	}
	return fmt.Errorf("%w: stream %s has lost %d of its %d messages", store.ErrDamaged, st.Name, holes(state), state.LastSeq)
}
