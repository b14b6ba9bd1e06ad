package log

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// TryState makes one attempt to get the leader's view of the stream. A leader that has been deposed answers too, until
// it finds out: [Stream.Current] rules that out.
func (st *Stream) TryState(ctx context.Context) (jetstream.StreamState, error) {
	return st.StateOf(ctx, "")
}

// State is TryState with retries.
func (st *Stream) State(ctx context.Context) (jetstream.StreamState, error) {
	return store.RetryValue(ctx, st.store, st.TryState)
}

// clockReading is the leader's time, and this node's when that arrived.
type clockReading struct{ theirs, at time.Time }

// Now tells the time as the stream's leader has it, which is the same on every node whatever its own clock says. It
// goes by the leader's latest description of the stream, so it does not block, and is never ahead of the leader.
func (st *Stream) Now() time.Time {
	if !st.store.Shared() {
		return time.Now()
	}
	last := st.clock.Load()
	return last.theirs.Add(time.Since(last.at))
}

// StateOf is TryState with the number of messages on the subject that ends in suffix.
func (st *Stream) StateOf(ctx context.Context, suffix string) (jetstream.StreamState, error) {
	info, err := st.info(ctx, suffix, 0)
	return info.State, err
}

// Count makes one attempt to get the number of messages on a subject from the leader's index. It reads no message.
func (st *Stream) Count(ctx context.Context, suffix string) (uint64, error) {
	info, err := st.info(ctx, suffix, 0)
	return info.State.Subjects[st.Root+suffix], err
}

// info asks the leader about the stream, and notices if the stream is no longer the one that was opened, or has
// lost its end.
func (st *Stream) info(ctx context.Context, filter string, offset int) (*store.StreamInfo, error) {
	var request []byte
	if filter != "" {
		request = fmt.Appendf(nil, `{"subjects_filter":%q,"offset":%d}`, st.Root+filter, offset)
	}
	acknowledged := st.mark.Value()
	info, err := st.describe(ctx, "INFO", request)
	switch {
	case errors.Is(err, jetstream.ErrStreamNotFound):
		// This need not last: a cluster that is starting says so too.
		err = fmt.Errorf("%w: NATS no longer has stream %s; %w", store.ErrUnavailable, st.Name, errRestart)
		st.store.SetProblem(st.Name, err)
		return info, err
	case err != nil:
		return info, err
	case !strings.HasPrefix(info.Config.Metadata[idKey], st.Config.Metadata[idKey]): // see RaiseFormat
		return info, st.lose(fmt.Errorf("%w: stream %s has been replaced by another; %w", store.ErrDamaged, st.Name, errRestart))
	case info.State.LastSeq < acknowledged && !st.store.AcceptLoss && !slices.Contains(repairable, st.Kind):
		// JetStream finds a damaged block only when it reads it, which may be long after the start.
		return info, st.lose(fmt.Errorf("stream %s: %w", st.Name, st.mark.Check(info.State.LastSeq)))
	}
	st.store.SetProblem(st.Name, nil)
	st.note(info)
	return info, nil
}

// note remembers what the leader has said of the stream.
func (st *Stream) note(info *store.StreamInfo) {
	st.clock.Store(&clockReading{info.TimeStamp, time.Now()})
	st.replicated.Store(info.Config.Replicas > 1)
	st.distant.Store(st.isDistant(info.Cluster))
}

// lose ends this node's use of the store, and returns the first cause of that.
func (st *Stream) lose(cause error) error {
	st.store.Observer.Lost(st.Kind)
	st.store.Fail(cause)
	return st.store.Failure()
}

var errRestart = fmt.Errorf("%w, after restoring a backup if there is one", store.ErrRestart)

// describe makes one attempt at a call whose answer describes the stream. Its result is never nil.
func (st *Stream) describe(ctx context.Context, verb string, request []byte) (*store.StreamInfo, error) {
	info, asked := new(store.StreamInfo), time.Now()
	err := st.store.Call(ctx, "STREAM."+verb+"."+st.Name, request, info)
	if st.store.Shared() && !info.TimeStamp.IsZero() {
		// NATS read its clock at some moment of the call, so a slow answer shows no difference.
		st.store.Observer.Clock(max(asked.Sub(info.TimeStamp), 0) + min(time.Since(info.TimeStamp), 0))
	}
	if err == nil && info.Cluster != nil && info.Cluster.Leader == "" {
		err = fmt.Errorf("%w: stream %s has no leader", store.ErrUnavailable, st.Name)
	}
	return info, err
}
