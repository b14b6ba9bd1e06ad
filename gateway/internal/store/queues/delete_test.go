package queues

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestAQueueThatIsWrittenToWhileItsExpiryIsRetriedStaysWhole(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	q, other := mustOpenQueues(t, store.Options{Conn: server.Connect()}), mustOpenQueues(t, store.Options{Conn: server.Connect()})
	appendAll(t, other, []string{"earlier", "q", "q"})
	if err := other.Delete(t.Context(), "earlier"); err != nil {
		t.Fatal(err)
	}
	// The queue's next message lies beyond the page that one step reads.
	appendAll(t, other, slices.Repeat([]string{"filler"}, expiryPage+1))
	var interrupted atomic.Bool
	q.store.SetCapacity(func(context.Context, int) error {
		if interrupted.Swap(true) {
			return nil
		}
		return errors.Join(store.ErrUnavailable, appendNow(other, "q", 2, bodyOf("q", 2)))
	})
	e := expirer{queues: q, after: time.Nanosecond, deleted: func(int) {}}
	if _, _, err := e.step(t.Context(), 0); err != nil || !interrupted.Load() {
		t.Fatalf("interrupted: %v; %v", interrupted.Load(), err)
	}
	if bodies, err := readBodies(t, q, "q", 0); !slices.Equal(bodies, []string{bodyOf("q", 0), bodyOf("q", 1), bodyOf("q", 2)}) {
		t.Errorf("the queue holds %v, %v", bodies, err)
	}
	if l, err := q.readLedger(t.Context()); err != nil || l.Removed != 2 {
		t.Errorf("the ledger is %+v, %v", l, err)
	}
}
