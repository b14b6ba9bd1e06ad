package subscribers

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func mustOpenSubscribers(t *testing.T, opts store.Options, ttl time.Duration) *Map {
	t.Helper()
	m, err := Open(t.Context(), storetest.Open(t, opts), ttl)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func mustPutSubscriber(t *testing.T, m *Map, sub Subscriber) Subscriber {
	t.Helper()
	var err error
	sub.Revision, err = m.Put(t.Context(), sub)
	if err != nil {
		t.Fatal(err)
	}
	return sub
}

func wantSubscribers(t *testing.T, m *Map, want ...Subscriber) {
	t.Helper()
	var all []Subscriber
	if err := m.Each(t.Context(), func(sub Subscriber) error { all = append(all, sub); return nil }); err != nil {
		t.Fatal(err)
	}
	if !reflect.DeepEqual(all, want) {
		t.Fatalf("listed %.300s, want %.300s", fmt.Sprint(all), fmt.Sprint(want))
	}
	for _, sub := range want {
		if got, err := m.Get(t.Context(), sub.ID); err != nil || !reflect.DeepEqual(got, sub) {
			t.Fatalf("Get(%q) = %.300s, %v", sub.ID, fmt.Sprint(got), err)
		}
	}
}

func TestSubscribersOutliveARestartUnderAnyName(t *testing.T) {
	opts := store.Options{DataDir: t.TempDir()}
	m := mustOpenSubscribers(t, opts, 0)
	var want []Subscriber
	for _, id := range []string{"", "*", ">", "a.b", "a b\r\n", strings.Repeat("🚦", 255)} {
		sub := Subscriber{ID: id, Owner: "ann", Expires: time.Unix(2e9, 0).UTC(), Topics: []string{id, "t"}, Node: 1 << 60}
		want = append(want, mustPutSubscriber(t, m, sub))
	}
	m.store.Close()
	wantSubscribers(t, mustOpenSubscribers(t, opts, 0), want...)
}

func TestOnlyTheCurrentRevisionIsReplacedOrDeleted(t *testing.T) {
	m := mustOpenSubscribers(t, store.Options{DataDir: t.TempDir()}, 0)
	first := mustPutSubscriber(t, m, Subscriber{ID: "a"})
	second := mustPutSubscriber(t, m, first)
	for _, stale := range []Subscriber{{ID: "a"}, first} {
		if _, err := m.Put(t.Context(), stale); !errors.Is(err, store.ErrConflict) {
			t.Errorf("Put at revision %d: %v", stale.Revision, err)
		}
	}
	if err := m.Delete(t.Context(), "a", first.Revision); err != nil {
		t.Fatal(err)
	}
	wantSubscribers(t, m, second)
	if err := m.Delete(t.Context(), "a", second.Revision); err != nil {
		t.Fatal(err)
	}
	wantSubscribers(t, m)
	wantSubscribers(t, m, mustPutSubscriber(t, m, Subscriber{ID: "a"}))
}

func TestAReplacedSubscriberStillExpires(t *testing.T) {
	t.Parallel()
	opts := store.Options{DataDir: t.TempDir()}
	m := mustOpenSubscribers(t, opts, 0)
	mustPutSubscriber(t, m, mustPutSubscriber(t, m, Subscriber{ID: "a"}))
	m.store.Close()
	m = mustOpenSubscribers(t, opts, 200*time.Millisecond)
	for start := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		_, err := m.Get(t.Context(), "a")
		if errors.Is(err, store.ErrNotFound) {
			break
		}
		if time.Since(start) > 20*time.Second {
			t.Fatalf("still there: %v", err)
		}
	}
	// An emptied stream is not a damaged one.
	m.store.Close()
	mustPutSubscriber(t, mustOpenSubscribers(t, opts, 0), Subscriber{ID: "a"})
}

func TestALongTopicListFitsADefaultServer(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	writer := mustOpenSubscribers(t, store.Options{Conn: server.Connect()}, 0)
	reader := mustOpenSubscribers(t, store.Options{Conn: server.Connect()}, 0)
	sub := mustPutSubscriber(t, writer, Subscriber{ID: "a", Topics: slices.Repeat([]string{strings.Repeat("x", 255)}, 10_000)})
	wantSubscribers(t, reader, sub)
	sub.Topics = sub.Topics[:1]
	wantSubscribers(t, reader, mustPutSubscriber(t, writer, sub))
}

func TestSubscribersPastTheByteLimitAreRefused(t *testing.T) {
	m := mustOpenSubscribers(t, store.Options{DataDir: t.TempDir(), MaxBytes: 1000}, 0)
	kept := mustPutSubscriber(t, m, Subscriber{ID: "a"})
	_, err := m.Put(t.Context(), Subscriber{ID: "b", Topics: []string{strings.Repeat("x", 1000)}})
	if !errors.Is(err, store.ErrFull) || !strings.Contains(err.Error(), "1000") {
		t.Errorf("Put: %v", err)
	}
	wantSubscribers(t, m, kept)
}
