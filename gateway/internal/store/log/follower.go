package log

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// Handler is the state that a Follower keeps current. Its methods are never called concurrently.
type Handler interface {
	// Apply takes the next record. After an error, the same record is offered again later.
	Apply(r Record) error
	// Missing is told that the stream's leader has no record seq. It returns the sequence to go on after, seq or higher.
	Missing(ctx context.Context, seq uint64) (uint64, error)
	// Rewound is told that the stream has lost records that were applied. The stream now ends at end, and may hold
	// other records under the lost ones' sequences. Rewound is called at each poll until it calls Follower.Reset.
	Rewound(ctx context.Context, end uint64)
}

// Follower passes a stream's records to a handler, each once and in order.
//
// The stream must republish what it stores. Those republished messages are called announcements. They can be lost, so a
// gap in their sequences is read from the stream, and a poll of the stream's end finds what no later announcement
// reveals. No JetStream consumer is involved, which a failover could lose.
//
// NATS can come back without its last writes. So after a reconnect, and whenever the stream's end does not fit, the
// follower checks that the last record that it applied is still there, before it applies another.
type Follower struct {
	stream  *Stream
	handler Handler
	syncs   rounds

	position atomic.Uint64 // the last sequence handled; written under mu

	mu         sync.Mutex // held while the handler takes records
	stamp      time.Time  // of the record at position; zero if unknown
	reconnects uint64     // the store's count when that record was last known to be there
	rewound    error      // set until Reset
	failing    bool       // the last error has been logged
}

// NewFollower returns a follower whose first record is the one after position.
func NewFollower(stream *Stream, position uint64, handler Handler) *Follower {
	f := &Follower{stream: stream, handler: handler, syncs: newRounds(), reconnects: stream.store.Reconnects()}
	f.position.Store(position)
	return f
}

// Position returns the last sequence handled.
func (f *Follower) Position() uint64 { return f.position.Load() }

// Reset makes the record after position the next one. Only Handler.Rewound may call it.
func (f *Follower) Reset(position uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.position.Store(position)
	f.stamp = time.Time{}
	f.setRewound(nil)
}

func (f *Follower) setRewound(err error) {
	f.rewound = err
	f.stream.store.SetProblem(f.stream.Name+" rewound", err)
}

// CatchUp handles the records up to end at least.
func (f *Follower) CatchUp(ctx context.Context, end uint64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.catchUp(ctx, end)
}

// Sync returns once the handler has every record that was acknowledged before the call, on any node, and none that the
// stream has lost. It stores nothing, and concurrent calls share their requests.
func (f *Follower) Sync(ctx context.Context) error {
	return f.syncs.join(ctx, func() error {
		position := f.Position()
		state, err := f.stream.CurrentState(ctx)
		if err != nil {
			return err
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		return f.catchUpToState(ctx, state, position)
	})
}

// Run follows the stream until ctx ends, and returns after the handler's last call. maxPending announcements may wait,
// and the stream's end is polled at once and then at the given interval, unless the store is idle.
func (f *Follower) Run(ctx context.Context, maxPending int, interval time.Duration) {
	unsubscribe := f.stream.store.Subscribe(f.stream.Config.RePublish.Destination, maxPending, func(msg *nats.Msg) {
		if r, ok := parseRecord(msg); ok {
			f.step(ctx, func() error { return f.receive(ctx, r) })
		}
	})
	for ; ctx.Err() == nil; f.stream.store.Pause(ctx, interval) {
		f.poll(ctx)
	}
	unsubscribe()
	f.mu.Lock() // waits for the step in progress
	defer f.mu.Unlock()
	f.setRewound(nil) // a later Run or Sync finds it again
}

// step runs fn unless ctx has ended, and logs the first of a series of failures. It reports whether the stream is rewound.
func (f *Follower) step(ctx context.Context, fn func() error) (rewound bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if ctx.Err() != nil {
		return false
	}
	err := fn()
	if err != nil && !f.failing && ctx.Err() == nil && f.rewound == nil {
		f.stream.store.Logger.Error("cannot follow a stream", "stream", f.stream.Name, "error", err)
	}
	f.failing = err != nil
	return f.rewound != nil
}

func (f *Follower) poll(ctx context.Context) {
	position := f.Position()
	attempt, cancel := context.WithTimeout(ctx, store.AttemptTimeout)
	state, err := f.stream.TryState(attempt)
	cancel()
	if err == nil && f.step(ctx, func() error { return f.catchUpToState(ctx, state, position) }) {
		f.handler.Rewound(ctx, state.LastSeq)
	}
}

// catchUpToState applies the records up to state's end, after checking that the stream has lost none. position is where
// the follower was when state was requested.
func (f *Follower) catchUpToState(ctx context.Context, state jetstream.StreamState, position uint64) error {
	atEnd := state.LastSeq == f.Position()
	if state.LastSeq < position || atEnd && !f.stamp.IsZero() && !f.stamp.Equal(state.LastTime) {
		if err := f.verify(ctx); err != nil {
			return err
		}
	}
	err := f.catchUp(ctx, state.LastSeq)
	if err == nil && atEnd {
		f.stamp = state.LastTime
	}
	return err
}

func (f *Follower) receive(ctx context.Context, r Record) error {
	if r.Seq <= f.Position() && !f.stamp.IsZero() && r.Time.After(f.stamp) {
		return f.verify(ctx)
	}
	if err := f.catchUp(ctx, r.Seq-1); err != nil || r.Seq <= f.Position() {
		return err
	}
	return f.apply(r)
}

// verify fails if the stream has lost the record at the follower's position.
func (f *Follower) verify(ctx context.Context) error {
	s, position := f.stream.store, f.Position()
	reconnects := s.Reconnects()
	if f.rewound != nil {
		return f.rewound
	}
	var lost bool
	err := s.Retry(ctx, func(ctx context.Context) error {
		state, err := f.stream.Current(ctx, "")
		lost = state.LastSeq < position
		if err != nil || lost || f.stamp.IsZero() {
			return err
		}
		r, err := f.stream.Get(ctx, Query{Seq: position})
		lost = err == nil && !r.Time.Equal(f.stamp)
		return IgnoreNotFound(err) // trimmed or deleted since
	})
	switch {
	case err != nil:
		return err
	case lost:
		s.Logger.Error("NATS has lost writes that it had acknowledged", "stream", f.stream.Name)
		s.Observer.Lost(f.stream.Kind)
		f.setRewound(fmt.Errorf("%w: NATS has lost writes to stream %s that this node had applied", store.ErrUnavailable, f.stream.Name))
		return f.rewound
	}
	f.reconnects = reconnects
	return nil
}

var errGap = errors.New("the next record is missing")

func (f *Follower) apply(r Record) error {
	if r.Seq != f.Position()+1 {
		return errGap
	}
	err := f.handler.Apply(r)
	if err == nil {
		f.position.Store(r.Seq)
		f.stamp = r.Time
	}
	return err
}

func (f *Follower) catchUp(ctx context.Context, end uint64) error {
	if err := f.stream.store.Failure(); err != nil {
		return err
	}
	if f.rewound != nil || f.reconnects != f.stream.store.Reconnects() {
		if err := f.verify(ctx); err != nil {
			return err
		}
	}
	for f.Position() < end {
		_, err := f.stream.Each(ctx, Everything, f.Position()+1, end, f.apply)
		if errors.Is(err, errGap) || err == nil && f.Position() < end {
			err = f.fillGap(ctx)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// fillGap gets past a record that a replica did not have. It asks the leader, and calls Handler.Missing if the leader
// lacks the record too.
func (f *Follower) fillGap(ctx context.Context) error {
	seq := f.Position() + 1
	r, err := store.RetryValue(ctx, f.stream.store, func(ctx context.Context) (Record, error) {
		if r, err := f.stream.Get(ctx, Query{Seq: seq}); !errors.Is(err, store.ErrNotFound) {
			return r, err
		}
		if _, err := f.stream.Current(ctx, ""); err != nil { // a deposed leader may have answered
			return Record{}, err
		}
		return f.stream.Get(ctx, Query{Seq: seq})
	})
	switch {
	case err == nil:
		return f.apply(r)
	case !errors.Is(err, store.ErrNotFound):
		return err
	}
	seq, err = f.handler.Missing(ctx, seq)
	if err == nil {
		f.position.Store(seq)
		f.stamp = time.Time{}
	}
	return err
}
