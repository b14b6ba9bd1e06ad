package log

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// maxPendingBytes bounds the announcements that wait for a follower. Records beyond it are fetched instead.
const maxPendingBytes = 16 << 20

// Handler is the state that a Follower keeps current. Apply and Missing are never called concurrently.
type Handler interface {
	// Apply takes the next record. After an error, the same record is offered again later.
	Apply(r Record) error
	// Missing is told that the stream's leader has no record seq. It returns the sequence to go on after, seq or higher.
	Missing(ctx context.Context, seq uint64) (uint64, error)
	// Rewound is told that the stream ends before the last record applied. It may run beside the other two.
	Rewound(ctx context.Context, end uint64)
}

// Follower passes a stream's records to a handler, each once and in order.
//
// The stream must republish what it stores. Those announcements can be lost, so a gap in their sequences is read from
// the stream, and a poll of the stream's end finds what no later announcement reveals. No JetStream consumer is
// involved, which a failover could lose.
type Follower struct {
	stream  *Stream
	handler Handler

	mu       sync.Mutex    // held while the handler takes records
	position atomic.Uint64 // the last sequence handled; written under mu
	failing  bool          // the last error has been logged
}

// NewFollower returns a follower whose first record is the one after position.
func NewFollower(stream *Stream, position uint64, handler Handler) *Follower {
	f := &Follower{stream: stream, handler: handler}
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
}

// CatchUp handles the records up to end at least.
func (f *Follower) CatchUp(ctx context.Context, end uint64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.catchUp(ctx, end)
}

// Start subscribes to the announcements, of which maxPending may wait. The function that it returns polls the stream's
// end at the given interval until ctx ends, and returns after the handler's last call.
func (f *Follower) Start(ctx context.Context, maxPending int, interval time.Duration) (run func(), err error) {
	announcements := f.stream.JS.CachedInfo().Config.RePublish.Destination
	sub, err := f.stream.store.Conn.Subscribe(announcements, func(msg *nats.Msg) {
		f.step(ctx, func() error { return f.receive(ctx, msg) })
	})
	if err != nil {
		return nil, store.Classify(err)
	}
	_ = sub.SetPendingLimits(maxPending, maxPendingBytes) // fails only on a closed connection
	return func() {
		f.poll(ctx, interval)
		_ = sub.Unsubscribe() // likewise
		f.step(ctx, nil)      // waits for the step in progress
	}, nil
}

// step runs fn unless ctx has ended, and logs the first of a series of failures.
func (f *Follower) step(ctx context.Context, fn func() error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if ctx.Err() != nil {
		return
	}
	err := fn()
	if err != nil && !f.failing && ctx.Err() == nil {
		f.stream.store.Logger.Error("cannot follow a stream", "stream", f.stream.Name, "error", err)
	}
	f.failing = err != nil
}

func (f *Follower) poll(ctx context.Context, interval time.Duration) {
	tick := time.NewTicker(interval)
	defer tick.Stop()
	for wasShort := false; ctx.Err() == nil; {
		position := f.Position()
		if end, err := f.stream.End(ctx); err == nil {
			// A deposed leader may give one stale answer, so only a second one counts.
			if end < position && wasShort {
				f.handler.Rewound(ctx, end)
			}
			wasShort = end < position && !wasShort
			f.step(ctx, func() error { return f.catchUp(ctx, end) })
		}
		select {
		case <-tick.C:
		case <-ctx.Done():
		}
	}
}

func (f *Follower) receive(ctx context.Context, announcement *nats.Msg) error {
	r, err := sequenced(announcement)
	if err != nil {
		return err
	}
	if err := f.catchUp(ctx, r.Seq-1); err != nil || r.Seq <= f.Position() {
		return err
	}
	return f.apply(r)
}

var errGap = errors.New("the next record is missing")

func (f *Follower) apply(r Record) error {
	if r.Seq != f.Position()+1 {
		return errGap
	}
	err := f.handler.Apply(r)
	if err == nil {
		f.position.Store(r.Seq)
	}
	return err
}

func (f *Follower) catchUp(ctx context.Context, end uint64) error {
	for f.Position() < end {
		err := f.stream.Each(ctx, Everything, f.Position()+1, end, f.apply)
		if errors.Is(err, errGap) || err == nil && f.Position() < end {
			err = f.fillGap(ctx)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// fillGap gets past a record that a replica did not have. Either the leader has it, or the handler does without.
func (f *Follower) fillGap(ctx context.Context) error {
	seq := f.Position() + 1
	var r Record
	err := f.stream.store.Retry(ctx, func(ctx context.Context) (err error) {
		r, err = f.stream.Get(ctx, Query{Seq: seq})
		return err
	})
	switch {
	case err == nil:
		return f.apply(r)
	case !errors.Is(err, store.ErrNotFound):
		return err
	}
	if seq, err = f.handler.Missing(ctx, seq); err == nil {
		f.position.Store(seq)
	}
	return err
}
