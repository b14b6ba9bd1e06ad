package store_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

// These tests hold every supported NATS to what the store needs of it and NATS does not promise: the wording of the
// errors that have no code of their own, and the way of a deletion through Raft.

func onEachVersion(t *testing.T, test func(*testing.T, *natstest.Version)) {
	t.Parallel()
	for _, version := range natstest.Supported {
		t.Run(version.Name, func(t *testing.T) { test(t, version) })
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openStream(t *testing.T, s *store.Store, kind string, config jetstream.StreamConfig) *log.Stream {
	t.Helper()
	st, err := log.Open(t.Context(), s, kind, config)
	must(t, err)
	return st
}

func write(ctx context.Context, s *store.Store, st *log.Stream, size int) (uint64, error) {
	return store.RetryValue(ctx, s, func(ctx context.Context) (uint64, error) { return st.Write(ctx, st.Message("key", make([]byte, size))) })
}

// failures is an Observer that counts the errors that NATS reports.
type failures struct {
	mu     sync.Mutex
	counts map[store.Reason]int
}

func (*failures) Timed(string, time.Duration) {}
func (*failures) Lost(string)                 {}
func (*failures) Clock(time.Duration)         {}

func (f *failures) Failed(_ string, reason store.Reason, _ error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.counts[reason]++
}

func (f *failures) count(reason store.Reason) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.counts[reason]
}

func TestAReadsBarrierStoresNothingAndPassesOnlyWithAMajority(t *testing.T) {
	onEachVersion(t, func(t *testing.T, version *natstest.Version) {
		cluster := version.Relayed(t, "")
		var stores []*store.Store
		var streams []*log.Stream
		for i := range 3 {
			stores = append(stores, storetest.Open(t, store.Options{URL: cluster.ServerURL(i)}))
			streams = append(streams, openStream(t, stores[i], "document", jetstream.StreamConfig{}))
		}
		for i := range 3 {
			seq, err := write(t.Context(), stores[i], streams[i], 1)
			must(t, err)
			if state, err := streams[(i+1)%3].CurrentState(t.Context()); err != nil || state.LastSeq != seq || state.Msgs != seq {
				t.Fatalf("after write %d: %+v, %v", seq, state, err)
			}
		}

		denying := openStream(t, stores[0], "queues", jetstream.StreamConfig{DenyDelete: true})
		if _, err := denying.CurrentState(t.Context()); !errors.Is(err, store.ErrRefused) {
			t.Errorf("a stream that turns the barrier away before Raft gave %v", err)
		}

		leader := cluster.Leader(streams[0].Name)
		cluster.Routes(leader).BlackHole()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := streams[leader].Delete(ctx, math.MaxInt64); !store.Unanswered(err) {
			t.Errorf("a leader that is cut off answered the barrier with %v", err)
		}
	})
}

func TestAMessageThatIsNotThereCountsAsDeletedAndOneThatStaysDoesNot(t *testing.T) {
	onEachVersion(t, func(t *testing.T, version *natstest.Version) {
		for _, servers := range []*natstest.NATS{version.Single(t, ""), version.Cluster(t, "")} {
			s := storetest.Open(t, store.Options{URL: servers.URL()})
			remove := func(st *log.Stream, seq uint64) error {
				return s.Retry(t.Context(), func(ctx context.Context) error { return st.Delete(ctx, seq) })
			}
			st, denying := openStream(t, s, "queues", jetstream.StreamConfig{}), openStream(t, s, "document", jetstream.StreamConfig{DenyDelete: true})
			for _, to := range []*log.Stream{st, st, st, st, denying} {
				_, err := write(t.Context(), s, to, 1)
				must(t, err)
			}
			for _, seq := range []uint64{1, 1, 3, 3, 99} { // before the first, between two, and beyond the end
				if err := remove(st, seq); err != nil {
					t.Errorf("%d replicas, message %d: %v", st.Config.Replicas, seq, err)
				}
			}
			if remove(denying, 1) == nil {
				t.Errorf("%d replicas: a refused deletion counts as done", st.Config.Replicas)
			}
		}
	})
}

func TestAClusterShowsItsFreeRoomByHowItRefusesAStream(t *testing.T) {
	onEachVersion(t, func(t *testing.T, version *natstest.Version) {
		s := storetest.Open(t, store.Options{URL: version.Cluster(t, "jetstream { store_dir: $STORE_DIR, max_file_store: 64MB }").URL()})
		_, err := meta.Open(t.Context(), s)
		must(t, err)
		// A 16th stays free. The search is tried again if it takes too long.
		storetest.Await(t, "61 MiB are refused", func() bool {
			return errors.Is(s.Admit(t.Context(), 61<<20), store.ErrFull) && s.Admit(t.Context(), 0) == nil
		})
		if err := s.Admit(t.Context(), 56<<20); err != nil {
			t.Errorf("56 MiB: %v", err)
		}
	})
}

func TestAStreamAtItsLimitIsFull(t *testing.T) {
	onEachVersion(t, func(t *testing.T, version *natstest.Version) {
		for _, servers := range []*natstest.NATS{version.Single(t, ""), version.Cluster(t, "")} {
			s := storetest.Open(t, store.Options{URL: servers.URL()})
			for kind, config := range map[string]jetstream.StreamConfig{
				"document": {Discard: jetstream.DiscardNew, MaxBytes: 1500},
				"queues":   {Discard: jetstream.DiscardNew, MaxMsgs: 1},
				"history":  {Discard: jetstream.DiscardNew, MaxMsgsPerSubject: 1, DiscardNewPerSubject: true},
			} {
				st := openStream(t, s, kind, config)
				_, err := write(t.Context(), s, st, 1000)
				must(t, err)
				if _, err := write(t.Context(), s, st, 1000); !errors.Is(err, store.ErrFull) {
					t.Errorf("%d replicas of %s: %v", st.Config.Replicas, kind, err)
				}
			}
		}
	})
}

func TestARefusalFailsItsRequestAndOnlyThatOfASubscriptionIsRenewed(t *testing.T) {
	onEachVersion(t, func(t *testing.T, version *natstest.Version) {
		server := version.Single(t, `no_auth_user: any
			authorization { users: [
				{user: any, password: p},
				{user: mute, password: p, permissions: {publish: {deny: "denied"}}},
				{user: deaf, password: p, permissions: {subscribe: {deny: "_INBOX.>"}}},
			] }`)
		for user, renewed := range map[string]bool{"mute": false, "deaf": true} {
			s := storetest.Open(t, store.Options{URL: fmt.Sprintf("nats://%s:p@%s", user, server.Addr(0))})
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			_, err := s.Request(ctx, &nats.Msg{Subject: "denied"})
			cancel()
			if !errors.Is(err, store.ErrRefused) {
				t.Errorf("%s: %v", user, err)
			}
			storetest.Await(t, "the node is not ready", func() bool { return errors.Is(s.Ready(), nats.ErrPermissionViolation) })
			if s.WillResubscribe() != renewed {
				t.Errorf("%s: subscribes again: %v", user, !renewed)
			}
		}
	})
}

func TestAConnectionThatNATSClosesIsReportedAndReplacedWithItsSubscriptions(t *testing.T) {
	onEachVersion(t, func(t *testing.T, version *natstest.Version) {
		server, reported := version.Single(t, ""), &failures{counts: map[store.Reason]int{}}
		s := storetest.Open(t, store.Options{URL: server.URL(), Observer: reported})
		awaitMessage := subscribe(t, s.Keeper, server)
		first := s.NATS()
		server.Reload(0, "max_payload: 1KB")
		storetest.Await(t, "NATS closes the connection", func() bool {
			_ = first.Publish("large", make([]byte, 2000)) // fails once it is closed
			return first.IsClosed()
		})
		awaitMessage()
		storetest.Await(t, "the report", func() bool { return reported.count(store.ReasonClosed) == 1 })
		if s.Reconnects() != 1 || s.NATS().MaxPayload() != 1024 {
			t.Errorf("%d reconnects, and max_payload is %d", s.Reconnects(), s.NATS().MaxPayload())
		}
	})
}
