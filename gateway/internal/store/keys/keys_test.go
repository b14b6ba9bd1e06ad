package keys

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func open(t *testing.T, opts store.Options) *Keys {
	k := New(storetest.Open(t, opts), time.Hour)
	t.Cleanup(k.Close)
	return k
}

// eachTable runs test on keys in memory and in a store.
func eachTable(t *testing.T, lifetime time.Duration, most int, test func(*testing.T, *Keys)) {
	s := storetest.Open(t, store.Options{DataDir: t.TempDir(), Fsync: store.FsyncInterval})
	for name, table := range map[string]table{"memory": newMemory(lifetime, most), "stream": newStream(s, lifetime, most)} {
		t.Run(name, func(t *testing.T) {
			k := New(nil, 0)
			k.table = table
			defer k.Close()
			test(t, k)
		})
	}
}

func patiently() time.Time { return time.Now().Add(time.Minute) }

func partOf(topic string, count int) *Part {
	p := &Part{Topic: topic}
	for n := range count {
		p.Add(fmt.Append(nil, n))
	}
	return p
}

// publish claims one publication under key, and reports whether that was still to be published.
func publish(t *testing.T, k *Keys, key string) (first bool) {
	t.Helper()
	p := partOf("t", 1)
	claim, err := k.Claim(t.Context(), key, []*Part{p}, patiently())
	if err != nil {
		t.Fatal(err)
	}
	first, p.Sent = p.Sent == 0, 1
	claim.Release()
	return first
}

// Each call names some of the topics, and gives up after a few publications.
func TestOverlappingCallsPublishEachItemOnceAndInOrder(t *testing.T) {
	const items = 12
	topics := []string{"a", "b", "c", "d"}
	test := func(t *testing.T, nodes ...*Keys) {
		var mu sync.Mutex
		published := map[string][]int{}
		call := func(k *Keys, random *rand.Rand) (whole bool) {
			var parts []*Part
			for _, i := range random.Perm(len(topics))[:1+random.IntN(len(topics))] {
				parts = append(parts, partOf(topics[i], items))
			}
			claim, err := k.Claim(t.Context(), "key", parts, patiently())
			if err != nil {
				t.Error(err)
				return true
			}
			defer claim.Release()
			mu.Lock()
			defer mu.Unlock()
			for _, p := range parts {
				for end := min(p.Sent+random.IntN(3), items); p.Sent < end; p.Sent++ {
					published[p.Topic] = append(published[p.Topic], p.Sent)
				}
			}
			return len(parts) == len(topics) && !slices.ContainsFunc(parts, func(p *Part) bool { return p.Sent < items })
		}
		var callers sync.WaitGroup
		for seed := range 6 {
			callers.Go(func() {
				random := rand.New(rand.NewPCG(uint64(seed), 0))
				for whole := false; !whole; {
					whole = call(nodes[seed%len(nodes)], random)
				}
			})
		}
		callers.Wait()
		for _, topic := range topics {
			if got := fmt.Sprint(published[topic]); got != "[0 1 2 3 4 5 6 7 8 9 10 11]" {
				t.Errorf("%s got %s", topic, got)
			}
		}
	}
	eachTable(t, time.Hour, 100, func(t *testing.T, k *Keys) { test(t, k) })
	t.Run("cluster", func(t *testing.T) {
		nats := natstest.Cluster(t)
		test(t, open(t, store.Options{URL: nats.ServerURL(0)}), open(t, store.Options{URL: nats.ServerURL(1)}))
	})
}

func TestTheOldestKeysAreForgottenAtTheBound(t *testing.T) {
	eachTable(t, time.Hour, 3, func(t *testing.T, k *Keys) {
		for _, key := range []string{"a", "b", "c", "d"} {
			publish(t, k, key)
		}
		if publish(t, k, "d") || publish(t, k, "b") || !publish(t, k, "a") {
			t.Error("other keys than the newest three are remembered")
		}
	})
}

func TestAKeyExpires(t *testing.T) {
	eachTable(t, 200*time.Millisecond, 100, func(t *testing.T, k *Keys) {
		publish(t, k, "a")
		storetest.Await(t, "the key to expire", func() bool { return publish(t, k, "a") })
	})
}

func TestAClaimThatGotNoAnswerDoesNotKeepItsKey(t *testing.T) {
	nats := natstest.Single(t)
	link := relay.New(t, nats.Addr(0))
	cutOff, other := open(t, store.Options{URL: "nats://" + link.Addr}), open(t, store.Options{URL: nats.URL()})
	publish(t, cutOff, "creates the stream")
	link.HoldFrom("signalbox.keys.")
	ctx, cancel := context.WithCancel(t.Context())
	refused := make(chan error)
	p := partOf("t", 1)
	go func() {
		_, err := cutOff.Claim(ctx, "key", []*Part{p}, patiently())
		refused <- err
	}()
	storetest.Await(t, "the claim to be on its way", link.Holding)
	cancel()
	if err := <-refused; !errors.Is(err, store.ErrUnavailable) {
		t.Fatalf("the claim got %v", err)
	}
	link.Heal()
	publish(t, cutOff, "follows the late claim")
	retry := partOf("t", 1)
	claim, err := other.Claim(t.Context(), "key", []*Part{retry}, patiently())
	if err != nil || retry.Sent != 0 {
		t.Fatalf("the retry got %v, with %d sent", err, retry.Sent)
	}
	claim.Release()
}

// aged is a table whose records seem older than they are.
type aged struct{ table }

func (a aged) get(ctx context.Context, ids []id) (map[id]record, error) {
	records, err := a.table.get(ctx, ids)
	for i, r := range records {
		r.age += abandonedAfter + time.Second
		records[i] = r
	}
	return records, err
}

func TestAClaimIsNeverTakenOver(t *testing.T) {
	eachTable(t, time.Hour, 100, func(t *testing.T, k *Keys) {
		p := partOf("t", 1)
		claim, err := k.Claim(t.Context(), "key", []*Part{p}, patiently())
		if err != nil {
			t.Fatal(err)
		}
		if _, err := k.Claim(t.Context(), "key", []*Part{partOf("t", 1)}, time.Now()); !errors.Is(err, errInUse) {
			t.Errorf("a call beside the first got %v", err)
		}
		late := New(nil, 0)
		late.table = aged{k.table}
		defer late.Close()
		if _, err := late.Claim(t.Context(), "key", []*Part{partOf("t", 1)}, patiently()); !errors.Is(err, ErrAbandoned) {
			t.Errorf("a call long after the first got %v", err)
		}
		p.Sent++
		claim.Release()
		if publish(t, late, "key") {
			t.Error("the late release did not count")
		}
	})
}

func TestTheDeadlineEndsOnlyTheWaitForOtherCalls(t *testing.T) {
	eachTable(t, time.Hour, 100, func(t *testing.T, k *Keys) {
		publish(t, k, "key")
		repeat := partOf("t", 1)
		claim, err := k.Claim(t.Context(), "key", []*Part{repeat, partOf("u", 1)}, time.Time{})
		if err != nil || repeat.Sent != 1 {
			t.Fatalf("got %v, with %d sent", err, repeat.Sent)
		}
		claim.Release()
	})
}
