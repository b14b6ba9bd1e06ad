package queues

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

// readCounter counts the round trips of reads.
type readCounter struct{ trips atomic.Int64 }

func (c *readCounter) Timed(operation string, _ time.Duration) {
	if operation == "read" {
		c.trips.Add(1)
	}
}
func (*readCounter) Failed(string, store.Reason, error) {}
func (*readCounter) Lost(string)                        {}
func (*readCounter) Clock(time.Duration)                {}

func fast(t testing.TB) store.Options {
	return store.Options{DataDir: t.TempDir(), Fsync: store.FsyncInterval}
}

func TestALongQueueIsReadInFewRoundTrips(t *testing.T) {
	var reads readCounter
	opts := fast(t)
	opts.Observer = &reads
	q := mustOpenQueues(t, opts)
	const length = 3000
	appendAll(t, q, slices.Repeat([]string{"q", "other"}, length))
	for _, from := range []uint64{0, 1, 1023, 1024, 1025, 2047, length - 1} {
		reads.trips.Store(0)
		page, err := q.Read(t.Context(), "q", Position{Nonce: from}, from+1, 1)
		if err != nil || len(page) != 1 || string(page[0].Body) != bodyOf("q", from) || reads.trips.Load() > 24 {
			t.Errorf("nonce %d: %d messages in %d round trips, %v", from, len(page), reads.trips.Load(), err)
		}
	}
	reads.trips.Store(0)
	if bodies, err := readBodies(t, q, "q", 0); len(bodies) != length || err != nil || reads.trips.Load() > length/10 {
		t.Errorf("%d messages in %d round trips, %v", len(bodies), reads.trips.Load(), err)
	}
}

func TestAPageKeepsToItsSizeWhenMessagesGrow(t *testing.T) {
	q := mustOpenQueues(t, fast(t))
	for nonce := range uint64(40) {
		if err := appendNow(q, "q", nonce, strings.Repeat("x", 1+int(nonce/20)*10_000)); err != nil {
			t.Fatal(err)
		}
	}
	for at := (Position{}); at.Nonce < 40; {
		page, err := q.Read(t.Context(), "q", at, 40, 25_000)
		if err != nil {
			t.Fatal(err)
		}
		at = page[len(page)-1].Next()
		if at.Nonce > max(page[0].Nonce, 20)+3 {
			t.Errorf("a page goes from nonce %d to %d", page[0].Nonce, at.Nonce)
		}
	}
}

// appendUnlinked stores a message without links, as format 1 allows. Within a batch, such a message has no condition.
func appendUnlinked(t *testing.T, q *Queues, queue string, nonce uint64, conditional bool) {
	e, err := q.currentEnd(t.Context(), log.Token(queue))
	msg := (&Message{Queue: queue, Nonce: nonce, Body: []byte(bodyOf(queue, nonce))}).encode(q.stream, log.Token(queue))
	msg.Header = (nats.Header{})
	if conditional {
		log.After(e.lastSeq(), msg)
	}
	if err == nil {
		_, err = q.stream.Write(t.Context(), msg)
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestMessagesWithoutLinksMixWithLinkedOnes(t *testing.T) {
	q, random := mustOpenQueues(t, fast(t)), rand.New(rand.NewPCG(3, 4))
	// Each queue has runs of messages without links and with them, in turn.
	for i, runs := range [][]int{{1, 1}, {5}, {40}, {30, 30}, {0, 20, 20, 20}} {
		queue, want, size := fmt.Sprint(i), []string(nil), uint64(0)
		for run, count := range runs {
			for range count {
				nonce := uint64(len(want))
				if run%2 == 0 {
					appendUnlinked(t, q, queue, nonce, random.IntN(5) > 0)
				} else if err := appendNow(q, queue, nonce, bodyOf(queue, nonce)); err != nil {
					t.Fatal(err)
				}
				want, size = append(want, bodyOf(queue, nonce)), size+uint64(len(bodyOf(queue, nonce)))
			}
		}
		for from := range want {
			if got, err := readBodies(t, q, queue, uint64(from)); err != nil || !slices.Equal(got, want[from:]) {
				t.Fatalf("runs %v from %d: %v, %v", runs, from, got, err)
			}
		}
		if page, _, err := q.List(t.Context(), "", 10); err != nil || len(page) != 1 || page[0].Bytes != size || page[0].Damaged {
			t.Errorf("runs %v are listed as %+v, %v; want %d bytes", runs, page, err, size)
		}
		if err := q.Delete(t.Context(), queue); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAReaderDoesNotGoOnInALaterQueueOfTheSameName(t *testing.T) {
	q := mustOpenQueues(t, fast(t))
	names := slices.Repeat([]string{"q"}, 8)
	appendAll(t, q, names)
	page, err := q.Read(t.Context(), "q", Position{}, 8, 1)
	if err := errors.Join(err, q.Delete(t.Context(), "q")); err != nil {
		t.Fatal(err)
	}
	next := page[0].Next()
	for range 2 {
		for _, at := range []Position{next, {Nonce: next.Nonce, after: next.after}} {
			if _, err := q.Read(t.Context(), "q", at, 8, 1); !errors.Is(err, ErrDeleted) {
				t.Errorf("read: %v", err)
			}
		}
		_ = q.Delete(t.Context(), "q") // there is none the first time
		appendAll(t, q, names)
	}
}

func TestADeletionThatWasInterruptedIsFinishedAndHidesNoLoss(t *testing.T) {
	opts := fast(t)
	q := mustOpenQueues(t, opts)
	appendAll(t, q, slices.Repeat([]string{"a", "b", "kept"}, 4))
	for _, queue := range []string{"a", "b"} {
		tombstone, err := q.tombstoneFor(t.Context(), log.Token(queue))
		if err == nil {
			_, err = q.writeTombstones(t.Context(), map[string]*Message{log.Token(queue): tombstone})
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	q.store.Close()

	q = mustOpenQueues(t, opts)
	if bodies, err := readBodies(t, q, "a", 0); len(bodies) != 0 || err != nil {
		t.Errorf("a deleted queue reads %v, %v", bodies, err)
	}
	storetest.Await(t, "only the kept queue and the ledger to remain", func() bool {
		state, err := q.stream.State(t.Context())
		return err == nil && state.Msgs == 5
	})
	if err := errors.Join(appendNow(q, "a", 0, "again"), q.stream.Delete(t.Context(), 6)); err != nil {
		t.Fatal(err)
	}
	q.store.Close()
	if _, err := Open(t.Context(), storetest.Open(t, opts), 0); !errors.Is(err, store.ErrDamaged) || !strings.Contains(err.Error(), "lost 1 of") {
		t.Errorf("open after a loss: %v", err)
	}
}

func TestAThinlySpreadQueueIsRemovedByItsLinks(t *testing.T) {
	q := mustOpenQueues(t, fast(t))
	appendAll(t, q, slices.Repeat([]string{"q", "kept"}, 20))
	e, err := q.currentEnd(t.Context(), log.Token("q"))
	if err := errors.Join(err, q.removeLinked(t.Context(), log.Token("q"), e.lastSeq())); err != nil {
		t.Fatal(err)
	}
	if counts, err := q.stream.Counts(t.Context()); err != nil || len(counts) != 1 || counts[log.Token("kept")] != 20 {
		t.Errorf("left are %v, %v", counts, err)
	}
}
