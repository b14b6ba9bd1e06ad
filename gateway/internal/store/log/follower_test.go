package log_test

import (
	"context"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

// ignoring is a log.Handler without a state.
type ignoring struct{}

func (ignoring) Apply(log.Record) error                                { return nil }
func (ignoring) Missing(_ context.Context, seq uint64) (uint64, error) { return seq, nil }
func (ignoring) Rewound(context.Context, uint64)                       {}

func TestAnIdleEmbeddedStoreIsNotPolledUntilItsNextWrite(t *testing.T) {
	t.Parallel()
	const interval = 10 * time.Millisecond
	s, snapshots, _ := shortLog(t)
	stream := snapshots.Log
	follower := log.NewFollower(stream, 0, ignoring{})
	s.Go(func(ctx context.Context) { follower.Run(ctx, 16, interval) })
	storetest.Await(t, "the store is idle", func() bool { return follower.Position() == 3 && s.Idle() != nil })

	before := s.NATS().Stats().OutMsgs
	time.Sleep(50 * interval)
	if requests := s.NATS().Stats().OutMsgs - before; requests > 1 { // one poll may have been due already
		t.Errorf("%d requests to an idle store", requests)
	}

	must(stream.Write(t.Context(), stream.Message("unannounced", []byte("x"))))(t)
	gt.Eventually(t, "a poll finds the record", func() bool { return follower.Position() == 4 })
}
