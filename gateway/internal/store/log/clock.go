package log

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// clockInterval is how often a node reads the clock of NATS again.
const clockInterval = time.Minute

// Clock returns a function that tells the time as the stream's leader has it, which is the same on every node whatever
// its own clock says. The function does not block, and is never ahead of the leader.
func (st *Stream) Clock(ctx context.Context) (now func() time.Time, err error) {
	if !st.store.Shared() {
		return time.Now, nil
	}
	type reading struct{ theirs, at time.Time }
	var last atomic.Pointer[reading]
	read := func(ctx context.Context) error {
		info, err := st.Info(ctx)
		if err == nil {
			last.Store(&reading{info.TimeStamp, time.Now()})
		}
		return err
	}
	if err := read(ctx); err != nil {
		return nil, err
	}
	st.store.Go(func(ctx context.Context) {
		for wait.Sleep(ctx, clockInterval) {
			_ = read(ctx) // the last reading serves meanwhile
		}
	})
	return func() time.Time {
		r := last.Load()
		return r.theirs.Add(time.Since(r.at))
	}, nil
}
