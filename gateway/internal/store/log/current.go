package log

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// The reads in this file are linearizable: neither a deposed leader nor a lagging replica can make them stale.

// Current makes one attempt to get a state that includes every write acknowledged before the call, on any node. It
// stores nothing. If suffix is not empty, the state has the number of messages on that subject.
//
// It passes a request that changes nothing through the stream's Raft log, which only a true leader can commit. Then it
// asks for the state, and takes only the answer of a server that has heard from a majority since the call began.
func (st *Stream) Current(ctx context.Context, suffix string) (jetstream.StreamState, error) {
	start := time.Now()
	if st.replicated.Load() {
		if err := st.barrier.join(ctx, func() error { return st.passThroughRaft(ctx) }); err != nil {
			return jetstream.StreamState{}, err
		}
	}
	info, err := st.info(ctx, suffix, 0)
	switch {
	case err != nil:
	case info.Config.DenyDelete && st.replicated.Load():
		err = fmt.Errorf("%w: stream %s denies deletions, by which a read checks its leader", store.ErrRefused, st.Name)
	case !info.HasMajority(time.Since(start)):
		err = fmt.Errorf("%w: the leader of stream %s is cut off from the other servers", store.ErrUnavailable, st.Name)
	}
	return info.State, err
}

// passThroughRaft asks to delete a message beyond the end. A leader finds that this fails only when it applies the
// request, unless the stream denies all deletions. So the failure's cause does not matter.
func (st *Stream) passThroughRaft(ctx context.Context) error {
	err := st.askToDelete(ctx, math.MaxInt64)
	if code := store.APICode(err); code == codeNoSuchSequence || code == codeDeleteFailed {
		return nil
	}
	return err
}

// CurrentState is Current with retries.
func (st *Stream) CurrentState(ctx context.Context) (jetstream.StreamState, error) {
	return store.RetryValue(ctx, st.store, func(ctx context.Context) (jetstream.StreamState, error) { return st.Current(ctx, "") })
}

// CurrentLast is [Stream.Last] for a message that is no older than any acknowledged before the call. Only ErrNotFound
// can still be a deposed leader's answer, so a write that rests on it must be a compare-and-set.
func (st *Stream) CurrentLast(ctx context.Context, suffix string) (Record, error) {
	if !st.replicated.Load() {
		return st.Last(ctx, suffix)
	}
	err := st.endRounds.join(ctx, func() error {
		state, err := st.Current(ctx, "")
		if err == nil {
			st.confirmedEnd.Store(state.LastSeq)
		}
		return err
	})
	if err != nil {
		return Record{}, err
	}
	return st.lastSince(ctx, suffix, st.confirmedEnd.Load())
}

// lastSince returns a subject's newest message, from a replica that has got as far as sequence end.
func (st *Stream) lastSince(ctx context.Context, suffix string, end uint64) (Record, error) {
	for range wait.Backoff(ctx, time.Millisecond/4, replicaPatience) {
		last, err := st.lastOnReplica(ctx, st.Root+suffix, end)
		if !errors.Is(err, errBehind) {
			return last, err
		}
		if last.Seq == 0 { // a replica that has no such message does not say how far it is
			if last, err := st.Last(ctx, suffix); err != nil || last.Seq >= end {
				return last, err
			}
		}
	}
	return Record{}, fmt.Errorf("%w: no replica of stream %s that answers is up to date", store.ErrUnavailable, st.Name)
}

// lastOnReplica asks any replica for a subject's newest message. It fails with errBehind if the replica has none, or
// has not got as far as sequence end.
func (st *Stream) lastOnReplica(ctx context.Context, subject string, end uint64) (last Record, err error) {
	var reached uint64
	err = st.direct(ctx, []Query{{MultiLast: []string{subject}}}, 2, func(msg *nats.Msg) (more bool) {
		if r, ok := parseRecord(msg); ok {
			last = r
			return true
		}
		reached, _ = strconv.ParseUint(msg.Header.Get("Nats-UpTo-Sequence"), 10, 64) // 0 stands for unknown
		return false
	})
	if err == nil && (last.Seq == 0 || max(reached, last.Seq) < end) {
		err = errBehind
	}
	return last, err
}
