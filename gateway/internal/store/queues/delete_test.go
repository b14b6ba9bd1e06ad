package queues

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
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
	q.store.Admit = func(context.Context, int) error {
		if interrupted.Swap(true) {
			return nil
		}
		return errors.Join(store.ErrUnavailable, appendNow(other, "q", 2, bodyOf("q", 2)))
	}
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

func TestAQueueIsDeletedAlthoughAnotherNodeNeverStopsWritingToIt(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	q, other := mustOpenQueues(t, store.Options{Conn: server.Connect()}), mustOpenQueues(t, store.Options{Conn: server.Connect()})
	length := appendAll(t, other, []string{"q"})["q"]
	// The other node's append comes just before each attempt to write the tombstone.
	ctx, giveUp := context.WithCancel(t.Context())
	defer giveUp()
	q.store.Admit = func(context.Context, int) error {
		if appendNow(other, "q", length, "x") == nil {
			length++
		}
		if length > 200 {
			giveUp()
		}
		return nil
	}
	if err := q.Delete(ctx, "q"); err != nil {
		t.Fatalf("after %d appends: %v", length, err)
	}
	appendAll(t, other, []string{"q", "q"})
	if err := appendNow(other, "q", 2, "x"); err != nil {
		t.Errorf("a later queue of the same name: %v", err)
	}
}

func TestALongQueueIsPurgedAPartAtATime(t *testing.T) {
	t.Parallel()
	q := mustOpenQueues(t, fast(t))
	const length, size = 2500, 12_000
	long := strings.Repeat("q", size/2) // a record holds the name twice
	appendAll(t, q, slices.Repeat([]string{long, "kept"}, length))
	answers, err := q.store.NATS().SubscribeSync(nats.InboxPrefix + ">")
	if err := errors.Join(err, answers.SetPendingLimits(-1, -1), q.Delete(t.Context(), long), q.store.NATS().Flush()); err != nil {
		t.Fatal(err)
	}
	for purged := 0; purged < length; {
		var answer struct{ Purged int }
		msg, err := answers.NextMsg(0)
		if err != nil {
			t.Fatalf("%d messages were purged: %v", purged, err)
		}
		_ = json.Unmarshal(msg.Data, &answer) // other answers purge nothing
		purged += answer.Purged
		if answer.Purged*size > 16<<20 {
			t.Errorf("one purge, for which all writes wait, removed %d MiB", answer.Purged*size>>20)
		}
	}
	if counts, err := q.stream.Counts(t.Context()); err != nil || len(counts) != 1 || counts[log.Token("kept")] != length {
		t.Errorf("left are %v, %v", counts, err)
	}
}
