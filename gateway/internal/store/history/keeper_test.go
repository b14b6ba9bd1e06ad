package history

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func TestTheStoreStaysInProportionToTheHistory(t *testing.T) {
	t.Parallel()
	where := embedded(t)
	n := open(t, where, Options{})
	n.retention.Size = 5
	n.add("b", "quiet")
	for range 200 {
		n.add("a", strings.Repeat("x", 50_000))
	}
	storetest.Await(t, "a trim", func() bool {
		records, err := n.streams.Log.State(t.Context())
		pages, failure := n.streams.pages.State(t.Context())
		return err == nil && failure == nil && records.Bytes+pages.Bytes < minLogBytes+1<<20
	})
	n.close()
	n = open(t, where, Options{})
	n.holds("b", "b1=quiet")
	if a, gone := n.read("a"); len(a) != 5 || gone.Offset != 195 {
		t.Errorf("a has %d publications after %d", len(a), gone.Offset)
	}
}

func TestExpiredPublicationsLeaveTheIndexOfAQuietLog(t *testing.T) {
	t.Parallel()
	n := open(t, embedded(t), Options{})
	n.retention.TTL = time.Millisecond
	n.add("a", "x")
	storetest.Await(t, "the expiry", func() bool { return n.history.Usage().Publications == 0 })
	if a := n.Topic("a"); a.Newest.Offset != 1 {
		t.Errorf("the topic's offset is %d", a.Newest.Offset)
	}
}

func TestWhatIsNoLongerServedIsErased(t *testing.T) {
	t.Parallel()
	for name, drop := range map[string]func(*node, *clock){
		"removed":        func(n *node, _ *clock) { n.must(n.Remove(n.t.Context(), []byte("a"), 1)) },
		"cleared":        func(n *node, _ *clock) { n.must(n.Clear(n.t.Context(), []byte("a"))) },
		"beyond a size":  func(n *node, _ *clock) { n.add("a", "third") },
		"expired":        func(_ *node, c *clock) { c.pass(2 * time.Hour) },
		"partly expired": func(_ *node, c *clock) { c.pass(45 * time.Minute) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var now clock
			n, c := openByHand(t, embedded(t), Options{Now: now.now}), new(compaction)
			// keepHouse does what the keeper would once its patience is over.
			keepHouse := func() {
				c.erasedAt = time.Now().Add(-time.Hour)
				n.must(n.expire(t.Context()))
				n.must(n.compact(t.Context(), c))
			}
			n.retention.Size = 2
			n.add("a", "secret")
			now.pass(30 * time.Minute)
			n.add("a", "second")
			n.retention.TTL = 24 * time.Hour
			n.add("b", strings.Repeat("neighbour", 100))
			n.retention.TTL = time.Hour
			keepHouse()
			if !n.stores("secret") {
				t.Fatal("it was erased too soon")
			}
			drop(n, &now)
			keepHouse()
			if n.stores("secret") {
				t.Error("it is still in the store")
			}
			n.holds("b", "b1=neighbou")
			n.expectNoGarbage()

			position := n.follower.Position()
			keepHouse()
			n.must(n.follower.Sync(t.Context()))
			if n.follower.Position() > position+1 {
				t.Error("the keeper goes on writing with nothing to do")
			}
		})
	}
}

func TestSmallExtentsAreMerged(t *testing.T) {
	t.Parallel()
	n := openByHand(t, embedded(t), Options{})
	var want []string
	for i := range mergeFactor { // these must not keep the busy topics from a merge
		n.add(fmt.Sprint("quiet", i), "-")
	}
	for i := 1; i <= mergeFactor; i++ {
		n.add("a", "-")
		n.add("b", "-")
		n.must(n.emptyLog(t.Context()))
		want = append(want, fmt.Sprintf("a%d=-", i))
	}
	n.tidy()
	if extents := len(n.Topic("a").topic.extents); extents != 1 {
		t.Errorf("the topic has %d extents", extents)
	}
	n.holds("a", want...)
	n.expectNoGarbage()
}

// beginTurn returns a turn that has planned to rewrite everything.
func (n *node) beginTurn() (*rewrite, []*group) {
	n.t.Helper()
	r := &rewrite{Partition: n.Partition, pages: newPageWriter(n.streams.pages, n.history.store.MaxPayload(), &n.history.opts)}
	var err error
	r.turn, err = n.submit(n.t.Context(), []byte(keeperLane), change{kind: kindBegin})
	n.must(err)
	return r, r.plan(selection{wanted: func(*extent) bool { return true }})
}

func TestAPageThatAKilledKeeperDidNotRecordIsDeleted(t *testing.T) {
	t.Parallel()
	for _, cleared := range []bool{false, true} {
		where := embedded(t)
		n := openByHand(t, where, Options{})
		n.add("a", "secret")
		r, _ := n.beginTurn()
		_, err := r.pages.write(t.Context(), append(appendTag(nil, 1), "secret"...))
		n.must(err)
		n.close()

		n = openByHand(t, where, Options{})
		n.holds("a", "a1=secret")
		if cleared { // which leaves the next keeper nothing to write
			n.must(n.Clear(t.Context(), []byte("a")))
		}
		n.tidy()
		n.expectNoGarbage()
		if n.stores("secret") == cleared {
			t.Errorf("cleared is %t, and so is stored", cleared)
		}
	}
}

func TestAKeeperThatHasBeenOvertakenChangesNothing(t *testing.T) {
	t.Parallel()
	n := openByHand(t, embedded(t), Options{})
	n.add("a", "1")
	n.add("a", "2")
	slow, groups := n.beginTurn()
	n.tidy()
	n.history.cache.items.DeleteAll() // so it finds that the records are gone
	if err := slow.step(t.Context(), groups); !errors.Is(err, errTurnOver) {
		t.Errorf("its move got %v", err)
	}
	n.holds("a", "a1=1", "a2=2")
	if n.losses.Load() > 0 {
		t.Error("it took the other's move for a loss")
	}
}

func TestTwoKeepersAtOnceLoseNothing(t *testing.T) {
	t.Parallel()
	server, small := natstest.Single(t), Options{PageBytes: 512}
	nodes := []*node{open(t, store.Options{Conn: server.Connect()}, small), open(t, store.Options{Conn: server.Connect()}, small)}
	done := make(chan struct{})
	var keepers sync.WaitGroup
	for _, n := range nodes {
		keepers.Go(func() {
			for {
				select {
				case <-done:
					return
				default:
				}
				if err := n.tryToTidy(); err != nil && !errors.Is(err, errTurnOver) && !errors.Is(err, store.ErrConflict) &&
					!errors.Is(err, store.ErrUnavailable) { // a trim without delay makes the other node reload
					t.Error(err)
				}
			}
		})
	}
	want := map[string][]string{}
	for i := range 300 {
		topic, n := string(rune('a'+i%3)), nodes[i%2]
		pub := Publication{Data: fmt.Appendf(nil, "%-*d", 8+i%5*40, i), Keyed: true, Key: Key{byte(i), byte(i >> 8)}}
		storetest.Await(t, "a publication", func() bool {
			_, err := n.try(topic, pub)
			return err == nil
		})
		want[topic] = append(want[topic], fmt.Sprintf("%s%d=%.8s", topic, i/3+1, pub.Data))
	}
	close(done)
	keepers.Wait()
	nodes[0].tidy()
	for _, n := range append(nodes, open(t, store.Options{Conn: server.Connect()}, small)) {
		for topic := range want {
			n.holds(topic, want[topic]...)
		}
		if n.losses.Load() > 0 {
			t.Error("a node has reported a loss")
		}
	}
	nodes[0].expectNoGarbage()
}

func TestALostPageIsAGapAndCostsNoOtherPublication(t *testing.T) {
	t.Parallel()
	where := embedded(t)
	n := openByHand(t, where, Options{PageBytes: 100})
	for _, data := range []string{"first   ", "lost    ", "third   "} {
		n.add("a", data+strings.Repeat(".", 50))
	}
	n.tidy()
	n.must(n.streams.pages.Delete(t.Context(), n.Topic("a").topic.extents[1].seq))
	check := func(when string) {
		t.Helper()
		n.holds("a", "a1=first   ", "a3=third   ")
		topic := n.Topic("a")
		if _, gone := n.read("a"); gone.Offset != 2 || n.LastLost(&topic) != 2 {
			t.Errorf("%s, offset %d is gone and %d is lost", when, gone.Offset, n.LastLost(&topic))
		}
	}
	check("at first")
	if losses := n.losses.Load(); losses != 1 {
		t.Errorf("%d losses were reported", losses)
	}
	r, groups := n.beginTurn()
	n.must(errors.Join(r.step(t.Context(), groups), r.end(t.Context())))
	n.tidy()
	n.close()
	n = openByHand(t, where, Options{})
	check("after a rewrite and a restart")
	n.expectNoGarbage()
}

func TestATrimLeavesTheRecordsThatANodeHasYetToDeliver(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	keeper, slow := open(t, store.Options{Conn: server.Connect()}, Options{}), open(t, store.Options{Conn: server.Connect()}, Options{})
	keeper.add("a", "undelivered")
	keeper.must(keeper.Clear(t.Context(), []byte("a")))
	slow.needs.Store(1)
	storetest.Await(t, "the hint", func() bool { return keeper.readers.Highest("") != 0 })
	keeper.tidy()
	if !keeper.stores("undelivered") {
		t.Error("the record is gone")
	}
	slow.close()
	storetest.Await(t, "the hint to lapse", func() bool { return keeper.readers.Highest("") == 0 })
	keeper.tidy()
	if keeper.stores("undelivered") {
		t.Error("a node that has stopped still holds up the trim")
	}
}

func TestAnotherNodeTakesOverFromAKeeperThatStops(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	var now clock
	first, second := open(t, store.Options{Conn: server.Connect()}, Options{Now: now.now}), open(t, store.Options{Conn: server.Connect()}, Options{Now: now.now})
	first.keepWriting()
	first.add("a", "x")
	second.fallAsleep(t)
	first.close()
	second.holds("a", "a1=x")
	now.pass(2 * time.Hour)
	storetest.Await(t, "the expiry", func() bool { return second.history.Usage().Publications == 0 })
}

func TestAFullPoolTakesFromItsLargestTopicsOnly(t *testing.T) {
	t.Parallel()
	n := open(t, embedded(t), Options{})
	full, other := Pool{"full", 20_000}, Pool{"other", 1 << 20}
	n.must(n.history.SetRules(t.Context(), Rules{Pools: []Pool{full, other}}))
	for _, topic := range []struct {
		name  string
		pool  Pool
		count int
	}{{"other", other, 50}, {"small", full, 2}, {"large", full, 30}, {"larger", full, 60}} {
		n.retention.Pool = topic.pool.ID()
		for range topic.count {
			n.add(topic.name, strings.Repeat("x", 936))
		}
	}
	storetest.Await(t, "the pool to fit", func() bool { return n.history.PoolBytes(full.ID()) <= full.MaxBytes })
	var counts []int
	for _, topic := range []string{"other", "small", "large", "larger"} {
		entries, _ := n.read(topic)
		counts = append(counts, len(entries))
	}
	if counts[0] != 50 || counts[1] != 2 || slices.Min(counts[2:]) < 7 {
		t.Errorf("the topics keep %v publications", counts)
	}
}

func TestAPoolThatIsFarTooFullLeavesItsLargestTopicsLevel(t *testing.T) {
	t.Parallel()
	for _, counts := range [][3]int{{2, 18, 18}, {2, 30, 60}, {0, 9, 40}, {25, 26, 27}} {
		n, pool := openByHand(t, embedded(t), Options{}), Pool{MaxBytes: 20_000}
		n.retention.Pool = pool.ID()
		for topic, count := range counts {
			for range count {
				n.add(fmt.Sprint(topic), strings.Repeat("x", 936))
			}
		}
		n.fit(pool)
		second, _ := n.read("1")
		third, _ := n.read("2")
		if max(len(second), len(third))-min(len(second), len(third)) > 1 {
			t.Errorf("of %v publications, the largest topics keep %d and %d", counts, len(second), len(third))
		}
	}
}

func TestAPublicationThatWaitsDoesNotBringBackAnOldRule(t *testing.T) {
	t.Parallel()
	n := open(t, embedded(t), Options{})
	present := Retention{Size: 2, TTL: time.Minute}
	n.must(n.history.SetRules(t.Context(), Rules{Retention: func(string) (Retention, bool) { return present, true }}))
	n.add("a", "x") // which has the retention from before
	if got := n.Topic("a").topic.Retention; got != present {
		t.Errorf("the topic has %+v", got)
	}
}

// If its moves took turns with many topics, the log and its index would grow without end.
func TestTheKeepersChangesOvertakePublications(t *testing.T) {
	t.Parallel()
	const topics, changes = 5000, 20_000 // many records of each
	n := openByHand(t, embedded(t), Options{})
	var finished sync.WaitGroup
	var published, passed atomic.Int64
	n.Partition.mu.Lock() // so that all of it waits
	for i := range topics {
		finished.Add(1)
		n.must(n.Append(fmt.Append(nil, i), Publication{Data: make([]byte, 1000), Retention: plenty}, func(Result, error) {
			published.Add(1)
			finished.Done()
		}))
	}
	for range changes {
		finished.Add(1)
		n.must(n.writer.queue.add([]byte(keeperLane), queuedChange{encoded: new(change{kind: kindTick}).appendTo(nil), done: func(Result, error) {
			passed.Store(published.Load())
			finished.Done()
		}}))
	}
	n.Partition.mu.Unlock()
	finished.Wait()
	if most := int64(recordBytes / 1000); passed.Load() > most {
		t.Errorf("%d publications went first, and the record that was on its way holds %d", passed.Load(), most)
	}
}
