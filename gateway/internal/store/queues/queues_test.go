package queues

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func mustOpenQueues(t testing.TB, opts store.Options) *Queues {
	t.Helper()
	q, err := Open(t.Context(), storetest.Open(t, opts), 0)
	if err != nil {
		t.Fatal(err)
	}
	return q
}

func appendNow(q *Queues, queue string, nonce uint64, body string) error {
	result := make(chan error, 1)
	if err := q.Append(nil, &Message{Queue: queue, Nonce: nonce, Body: []byte(body)}, func(err error) { result <- err }); err != nil {
		return err
	}
	return <-result
}

func bodyOf(queue string, nonce uint64) string { return fmt.Sprintf("<%s#%d>", queue, nonce) }

// appendAll appends one message for each name in turn, to queues that start empty, without waiting in between.
func appendAll(t testing.TB, q *Queues, names []string) map[string]uint64 {
	t.Helper()
	lengths := map[string]uint64{}
	results := make(chan error, len(names))
	for _, name := range names {
		m := &Message{Queue: name, Nonce: lengths[name], Body: []byte(bodyOf(name, lengths[name]))}
		if err := q.Append(nil, m, func(err error) { results <- err }); err != nil {
			t.Fatal(err)
		}
		lengths[name]++
	}
	for range names {
		if err := <-results; err != nil {
			t.Fatal(err)
		}
	}
	return lengths
}

func lengthOf(ctx context.Context, q *Queues, queue string) (uint64, error) {
	e, err := q.currentEnd(ctx, log.Token(queue))
	return e.length, err
}

// readBodies returns a queue's bodies from a nonce to its end.
func readBodies(t testing.TB, q *Queues, queue string, from uint64) (bodies []string, err error) {
	end, err := lengthOf(t.Context(), q, queue)
	for at := (Position{Nonce: from}); err == nil && at.Nonce < end; {
		var page []*Message
		page, err = q.Read(t.Context(), queue, at, end, 4<<10)
		for _, m := range page {
			bodies, at = append(bodies, string(m.Body)), m.Next()
		}
	}
	return bodies, err
}

func TestAQueueTakesOnlyItsLengthAsTheNonce(t *testing.T) {
	opts := store.Options{DataDir: t.TempDir()}
	q := mustOpenQueues(t, opts)
	for _, step := range []struct {
		nonce uint64
		want  string
	}{{1, "next nonce is 0"}, {0, ""}, {0, "nonce 0 is taken"}, {2, "next nonce is 1"}, {1, ""}} {
		err := appendNow(q, "q", step.nonce, "body")
		if (step.want == "") != (err == nil) || err != nil && (!errors.Is(err, store.ErrConflict) || !strings.Contains(err.Error(), step.want)) {
			t.Fatalf("nonce %d: %v, want %q", step.nonce, err, step.want)
		}
		q.store.Close()
		q = mustOpenQueues(t, opts)
	}
}

func TestEveryNonceOfInterleavedQueuesIsFound(t *testing.T) {
	q := mustOpenQueues(t, store.Options{DataDir: t.TempDir()})
	ids := []string{"", "*", ">", "a.b", "a b\r\n", strings.Repeat("🚦", 2000)}
	random := rand.New(rand.NewPCG(1, 2))
	var names []string
	for range 200 {
		names = append(names, ids[min(random.IntN(len(ids)), random.IntN(len(ids)))])
	}
	for name, length := range appendAll(t, q, names) {
		for from := range length + 1 {
			bodies, err := readBodies(t, q, name, from)
			if err != nil || uint64(len(bodies)) != length-from {
				t.Fatalf("%.9q from %d: %d of %d messages, %v", name, from, len(bodies), length, err)
			}
			for i, body := range bodies {
				if body != bodyOf(name, from+uint64(i)) {
					t.Fatalf("%.9q from %d: message %d is %.20q", name, from, i, body)
				}
			}
		}
	}
}

func TestLimitsRefuseNewDataAndKeepTheOld(t *testing.T) {
	q, err := Open(t.Context(), storetest.Open(t, store.Options{DataDir: t.TempDir(), MaxBytes: 5000}), 2)
	if err != nil {
		t.Fatal(err)
	}
	appendAll(t, q, []string{"a", "b"})
	for want, err := range map[string]error{
		"limit on queues is 2":          appendNow(q, "c", 0, "x"),
		"limit on stored bytes is 5000": appendNow(q, "a", 1, strings.Repeat("x", 5000)),
	} {
		if !errors.Is(err, store.ErrFull) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if err := appendNow(q, "a", 1, strings.Repeat("x", 1<<20)); err == nil || !strings.Contains(err.Error(), "NATS's limit") {
		t.Errorf("oversized message: %v", err)
	}
	if err := appendNow(q, "a", 1, "x"); err != nil {
		t.Error(err)
	}
}

func TestAnAuditBesideTheAppendsLetsNoQueuePastTheLimit(t *testing.T) {
	for limit := 1; limit <= 8; limit++ {
		q, err := Open(t.Context(), storetest.Open(t, store.Options{DataDir: t.TempDir()}), limit)
		if err != nil {
			t.Fatal(err)
		}
		ctx, stop := context.WithCancel(t.Context())
		var auditing sync.WaitGroup
		auditing.Go(func() {
			for ctx.Err() == nil {
				_, _ = q.measure(ctx)
			}
		})
		for i := range limit + 1 {
			if err := appendNow(q, fmt.Sprint("q", i), 0, "x"); (err == nil) != (i < limit) {
				t.Errorf("queue %d of at most %d: %v", i+1, limit, err)
			}
		}
		stop()
		auditing.Wait()
	}
}

// watched collects what a watcher is given.
type watched struct {
	mu     sync.Mutex
	bodies []string
}

func mustWatch(t *testing.T, q *Queues, queue string) *watched {
	t.Helper()
	w := &watched{}
	watch := q.Watch(queue, func(m *Message) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.bodies = append(w.bodies, string(m.Body))
	}, func(cause error) { t.Errorf("a watcher was told: %v", cause) })
	t.Cleanup(watch.Stop)
	if _, err := watch.Length(t.Context()); err != nil {
		t.Fatal(err)
	}
	return w
}

func (w *watched) want(t *testing.T, bodies ...string) {
	t.Helper()
	storetest.Await(t, "the watcher", func() bool {
		w.mu.Lock()
		defer w.mu.Unlock()
		if len(w.bodies) >= len(bodies) && fmt.Sprint(w.bodies) != fmt.Sprint(bodies) {
			t.Fatalf("watched %q, want %q", w.bodies, bodies)
		}
		return len(w.bodies) == len(bodies)
	})
}

func TestAQueueNobodyWatchesLeavesNothingBehind(t *testing.T) {
	q := mustOpenQueues(t, store.Options{DataDir: t.TempDir()})
	watch := q.Watch("q", func(*Message) {}, func(error) {})
	if _, err := watch.Length(t.Context()); err != nil {
		t.Fatal(err)
	}
	watch.Stop()
	q.watchers.running.Wait()
	if q.watchers.byToken != nil {
		t.Errorf("watchers: %v", q.watchers.byToken)
	}
}

func TestWithoutNATSWritesAreRefusedAndWatchersCatchUpAfterwards(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	// This node reconnects only when told to, so it misses the notices of what is stored meanwhile.
	reconnect := make(chan struct{})
	away := mustOpenQueues(t, store.Options{Conn: server.Connect(delayReconnect(reconnect))})
	writer := mustOpenQueues(t, store.Options{Conn: server.Connect()})
	w := mustWatch(t, away, "q")
	if err := appendNow(writer, "q", 0, "before"); err != nil {
		t.Fatal(err)
	}
	w.want(t, "before")

	server.Kill(0)
	storetest.Await(t, "the disconnect", func() bool { return !writer.store.Conn.IsConnected() })
	if err := appendNow(writer, "q", 1, "refused"); !errors.Is(err, store.ErrUnavailable) {
		t.Fatalf("append without NATS: %v", err)
	}
	server.Restart(0)
	storetest.Await(t, "the reconnect", writer.store.Conn.IsConnected)
	if err := appendNow(writer, "q", 1, "missed"); err != nil {
		t.Fatal(err)
	}
	close(reconnect)
	w.want(t, "before", "missed")
}

func delayReconnect(until <-chan struct{}) nats.Option {
	return nats.CustomReconnectDelay(func(int) time.Duration {
		select {
		case <-until:
		case <-time.After(time.Minute):
		}
		return 10 * time.Millisecond
	})
}

func TestAWriterWhoseAnswerWasLostKnowsItsOwnMessage(t *testing.T) {
	q := mustOpenQueues(t, store.Options{DataDir: t.TempDir()})
	own := &Message{Queue: "q", Body: []byte("same")}
	if err := q.Append(nil, own, func(error) {}); err != nil {
		t.Fatal(err)
	}
	q.writer.Drain(time.Minute)
	results := map[uint64]error{}
	var batch []*pendingAppend
	for _, tag := range []uint64{own.tag + 1, own.tag} {
		again := &Message{Queue: "q", Body: own.Body, tag: tag}
		batch = append(batch, &pendingAppend{Message: again, maybeStored: true, done: func(err error) { results[tag] = err }})
	}
	err := q.writer.commit(t.Context(), batch)
	for _, p := range batch {
		p.finish(err)
	}
	if results[own.tag] != nil || !errors.Is(results[own.tag+1], store.ErrConflict) {
		t.Errorf("the writer got %v and its rival %v", results[own.tag], results[own.tag+1])
	}
}

func BenchmarkAppend(b *testing.B) {
	for _, senders := range []int{1, 2, 4, 8, 16, 64} {
		b.Run(fmt.Sprintf("senders=%d", senders), func(b *testing.B) {
			q := mustOpenQueues(b, store.Options{DataDir: b.TempDir()})
			body := strings.Repeat("x", 300)
			b.ResetTimer()
			var group sync.WaitGroup
			for i := range senders {
				group.Go(func() {
					for nonce := range uint64((b.N + i) / senders) {
						if err := appendNow(q, fmt.Sprint(i), nonce, body); err != nil {
							b.Error(err)
							return
						}
					}
				})
			}
			group.Wait()
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "appends/s")
		})
	}
}
