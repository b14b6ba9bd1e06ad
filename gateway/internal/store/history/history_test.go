package history

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func TestNodesThatWriteAtOnceAgreeOnOneOrder(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	const each = 3000
	var nodes []*node
	for range 3 {
		nodes = append(nodes, open(t, store.Options{Conn: server.Connect()}, Options{}))
	}
	var writers sync.WaitGroup
	for i, n := range nodes {
		writers.Go(func() {
			for j := range each {
				pub := Publication{Data: fmt.Appendf(nil, "%d:%d", i, j), Retention: plenty}
				if err := n.Append([]byte("a"), pub, func(Result, error) {}); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	storetest.Await(t, "all publications", func() bool { return len(nodes[0].heard()) == 3*each })
	order, next := nodes[0].heard(), [3]int{}
	for place, text := range order {
		var offset, sender, number int
		_, _ = fmt.Sscanf(text, "a%d=%d:%d", &offset, &sender, &number)
		if offset != place+1 || number != next[sender] {
			t.Fatalf("publication %d is %s", place+1, text)
		}
		next[sender]++
	}
	nodes[1].expect(t, order...)
	nodes[2].expect(t, order...)
	if records := nodes[0].follower.Position(); records > each {
		t.Errorf("%d publications took %d records", 3*each, records)
	}
}

func TestARepeatedOrOvertakenRecordIsIgnored(t *testing.T) {
	t.Parallel()
	n := open(t, embedded(t), Options{})
	for _, number := range []uint64{1, 1, 3, 2, 3, 4} {
		h := header{Version: recordVersion, Writer: 7, Number: number, Time: time.Now().UnixNano()}
		pub := Publication{Data: fmt.Append(nil, number), Retention: plenty}
		directory, body := encode(&h, new(Rules), []queuedChange{{Publication: pub, lane: &lane{topic: "a"}}})
		msg := n.streams.Log.Message(log.Announced, body)
		msg.Header = recordOf(directory).Header
		_, err := n.streams.Log.Write(t.Context(), msg)
		n.must(err)
	}
	n.expect(t, "a1=1", "a2=3", "a3=4")
	n.holds("a", "a1=1", "a2=3", "a3=4")
}

func TestAKeyOutlivesASnapshotAndARestart(t *testing.T) {
	t.Parallel()
	where := embedded(t)
	n := open(t, where, Options{})
	pub := Publication{Keyed: true, Key: Key{1}, Checksum: 1, Data: []byte("x")}
	first, _ := n.try("a", pub)
	n.tidy()
	n.close()

	n = open(t, where, Options{})
	first.Repeat = true
	if again, err := n.try("a", pub); again != first || err != nil {
		t.Errorf("got %+v, %v; want %+v", again, err, first)
	}
	pub.Checksum++
	if _, err := n.try("a", pub); !errors.Is(err, ErrKeyReused) {
		t.Errorf("another checksum got %v", err)
	}
	n.add("a", "z")
	n.expect(t, "a2=z")
}

func TestARepeatAfterABreakHasTheFirstPosition(t *testing.T) {
	t.Parallel()
	where := embedded(t)
	n := open(t, where, Options{})
	n.must(n.history.Break(t.Context(), Scope{Pattern: "*"}))
	pub := Publication{Keyed: true, Key: Key{1}, Data: []byte("x")}
	first, _ := n.try("a", pub)
	n.must(n.history.Break(t.Context(), Scope{Pattern: "*"}))
	n.tidy()
	n.close()

	first.Repeat = true
	if again, err := open(t, where, Options{}).try("a", pub); again != first || err != nil {
		t.Errorf("got %+v, %v; want %+v", again, err, first)
	}
}

func TestRepeatsWithinOneRecordDisturbNoNeighbour(t *testing.T) {
	t.Parallel()
	n := open(t, embedded(t), Options{})
	keys := []byte{1, 2, 1, 3, 3, 4}
	offsets := make([]uint64, len(keys))
	var finished sync.WaitGroup
	n.Partition.mu.Lock() // so that the publications wait together
	for i, key := range keys {
		finished.Add(1)
		pub := Publication{Keyed: true, Key: Key{key}, Data: fmt.Append(nil, key), Retention: plenty}
		n.must(n.Append([]byte("a"), pub, func(r Result, _ error) {
			offsets[i] = r.Offset
			finished.Done()
		}))
	}
	n.Partition.mu.Unlock()
	finished.Wait()
	if !slices.Equal(offsets, []uint64{1, 2, 1, 3, 3, 4}) {
		t.Errorf("the offsets are %v", offsets)
	}
	n.holds("a", "a1=1", "a2=2", "a3=3", "a4=4")
}

func TestANodeThatFallsBehindATrimIsToldAndHasWhatIsKept(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	distant, link := behindRelay(t, server)
	writer, behind := open(t, store.Options{Conn: server.Connect()}, Options{}), open(t, distant, Options{})
	writer.retention.Size, behind.retention.Size = 2, 2
	before := writer.add("a", "-")
	behind.expect(t, "a1=-")

	link.Cut()
	for _, topic := range []string{"a", "b", "b", "a", "b"} {
		writer.add(topic, "-")
	}
	writer.tidy()
	link.Heal()
	behind.expect(t, "a1=-", "reloaded")
	behind.holds("b", "b2=-", "b3=-")
	if after := behind.add("a", "-"); after.Offset != 4 || after.Epoch != before.Epoch {
		t.Errorf("got %+v after %+v", after, before)
	}
}

func (n *node) fallAsleep(t *testing.T) {
	t.Helper()
	n.idle.Store(true)
	storetest.Await(t, "the partition to sleep", func() bool {
		n.attention.Lock()
		defer n.attention.Unlock()
		return !n.awake
	})
}

// keepWriting makes a node the keeper for the rest of the test.
func (n *node) keepWriting() { n.history.keeper.wrote.Store(time.Now().Add(time.Hour).UnixNano()) }

func TestANodeThatSleepsReadsWhatHasBeenMovedMeanwhile(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	writer := open(t, store.Options{Conn: server.Connect()}, Options{})
	writer.keepWriting()
	writer.add("a", "1")
	sleeper := open(t, store.Options{Conn: server.Connect()}, Options{})
	sleeper.fallAsleep(t)
	writer.add("a", "2")
	writer.tidy()

	// Its index still has the first publication in the log.
	run, err := sleeper.After("a", Place{}, true)
	if got := describe("a", run.Entries); err != nil || !slices.Equal(got, []string{"a1=1", "a2=2"}) || run.Gone != (Loss{}) {
		t.Errorf("got %q after %+v, %v", got, run.Gone, err)
	}
	if sleeper.losses.Load() > 0 {
		t.Error("a move was taken for a loss")
	}
}

func TestANodeThatSleepsWhileNATSLosesWritesRecovers(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	first, _ := behindRelay(t, server)
	second, _ := behindRelay(t, server)
	writer := open(t, first, Options{})
	writer.keepWriting()
	before := writer.add("a", "kept")
	rollBack := server.Checkpoint(0)
	storetest.Await(t, "NATS", func() bool { return writer.Sync(t.Context()) == nil })
	for range 20 {
		writer.add("a", "lost")
	}
	sleeper := open(t, second, Options{})
	sleeper.fallAsleep(t)

	rollBack()
	storetest.Await(t, "a new id", func() bool { return sleeper.Sync(t.Context()) == nil && sleeper.Head().ID != before.Epoch.ID })
	sleeper.holds("a", "a1=kept")
}

func TestAPowerCutThatTakesRecordsChangesTheID(t *testing.T) {
	t.Parallel()
	where, earlier := store.Options{DataDir: t.TempDir()}, t.TempDir()
	n := open(t, where, Options{})
	before := n.add("a", "kept")
	n.close()
	n.must(os.CopyFS(earlier, os.DirFS(where.DataDir)))
	n = open(t, where, Options{})
	if lost := n.add("a", "lost"); lost.Epoch != before.Epoch {
		t.Fatal("a restart changed the epoch")
	}
	n.close()

	// The log is as it was earlier. The operator has accepted that, which leaves only the history's own mark.
	mark := n.streams.Log.Name + ".written"
	n.must(os.Rename(filepath.Join(where.DataDir, mark), filepath.Join(earlier, mark)))
	n = open(t, store.Options{DataDir: earlier}, Options{})
	after := n.add("a", "other")
	if after.Offset != 2 || after.Epoch.ID == before.Epoch.ID {
		t.Errorf("got %+v after %+v", after, before)
	}
	n.close()
	n = open(t, store.Options{DataDir: earlier}, Options{})
	n.holds("a", "a1=kept", "a2=other")
	if n.Head().ID != after.Epoch.ID {
		t.Error("the next restart changed the id again")
	}
}

func TestALostRecordChangesTheIDOnAllNodes(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	old := open(t, store.Options{Conn: server.Connect()}, Options{})
	before := old.add("a", "1")
	old.add("a", "2")
	old.add("a", "3")
	old.must(old.streams.Log.Delete(t.Context(), old.Topic("a").topic.extents[1].seq))

	fresh := open(t, store.Options{Conn: server.Connect()}, Options{})
	after := fresh.add("a", "4")
	if after.Offset != 3 || after.Epoch.ID == before.Epoch.ID {
		t.Errorf("got %+v after %+v", after, before)
	}
	for _, n := range []*node{fresh, old} {
		n.holds("a", "a1=1", "a2=3", "a3=4")
		if epoch := n.Topic("a").Epoch; epoch != after.Epoch {
			t.Errorf("a node has the epoch %v, want %v", epoch, after.Epoch)
		}
	}
	storetest.Await(t, "the old node to be told", func() bool { return slices.Contains(old.heard(), "reloaded") })
}

func restore(t *testing.T, target *store.Store, records ...backup.Record) {
	t.Helper()
	im := NewImporter()
	var err error
	for _, r := range records {
		err = cmp.Or(err, im.Check(r))
	}
	err = cmp.Or(err, im.Begin(t.Context(), target, Options{}))
	for _, r := range records {
		err = cmp.Or(err, im.Add(t.Context(), r))
	}
	if err := cmp.Or(err, im.Commit(t.Context())); err != nil {
		t.Fatal(err)
	}
}

func TestAnImportKeepsOffsetsUnderANewID(t *testing.T) {
	t.Parallel()
	from := open(t, embedded(t), Options{})
	from.retention.Size = 3
	for _, topic := range []string{"a", "b", "a", "a", "a"} {
		from.add(topic, "-")
	}
	from.must(from.Clear(t.Context(), []byte("b")))
	from.must(from.Remove(t.Context(), []byte("a"), 3))
	var records []backup.Record
	write := func(r backup.Record) error {
		records = append(records, r)
		return nil
	}
	from.must(Export(t.Context(), from.history.store, write, func(err error) error { return err }))
	where := embedded(t)
	target := storetest.Open(t, where)
	for _, want := range []bool{true, false} { // the second commit is that of a restore that is run again
		if empty, err := IsEmpty(t.Context(), target); empty != want || err != nil {
			t.Fatalf("empty is %t, %v", empty, err)
		}
		restore(t, target, records...)
	}
	target.Close()

	to := open(t, where, Options{})
	want, _ := from.read("a")
	same := func(a, b Entry) bool { return a.Offset == b.Offset && a.Time == b.Time }
	if got, _ := to.read("a"); to.Head().ID == from.Head().ID || !slices.EqualFunc(got, want, same) {
		t.Errorf("got %+v under id %d, want %+v under another", got, to.Head().ID, want)
	}
	to.add("a", "-")
	to.add("b", "-")
	to.holds("a", "a2=-", "a4=-", "a5=-")
	to.holds("b", "b2=-")
	to.tidy()
	to.expectNoGarbage()
}

func TestAppendingAllocatesNothingOfItsOwn(t *testing.T) {
	n := open(t, embedded(t), Options{})
	n.Partition.mu.Lock() // so that the publications wait
	defer n.Partition.mu.Unlock()
	pub, done := Publication{Data: make([]byte, 100), Retention: plenty}, func(Result, error) {}
	allocations := testing.AllocsPerRun(10_000, func() {
		if err := n.Append(pub.Data[:1], pub, done); err != nil {
			t.Error(err)
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations for each publication", allocations)
	}
}

func TestABurstLeavesRoomAndATurnForOtherTopics(t *testing.T) {
	t.Parallel()
	n := open(t, embedded(t), Options{MaxWaitingBytes: 4 << 20})
	var finished sync.WaitGroup
	send := func(topic string) error {
		finished.Add(1)
		pub := Publication{Data: []byte(strings.Repeat("x", 10_000)), Retention: plenty}
		err := n.Append([]byte(topic), pub, func(Result, error) { finished.Done() })
		if err != nil {
			finished.Done()
		}
		return err
	}
	n.Partition.mu.Lock() // so that the publications wait
	burst := 0
	for burst < 1000 && send("a") == nil {
		burst++
	}
	refusal, other := send("a"), send("b")
	n.Partition.mu.Unlock()
	finished.Wait()
	if place := slices.Index(n.heard(), "b1=xxxxxxxx"); !errors.Is(refusal, ErrBusy) || other != nil || place > burst/3 {
		t.Errorf("a burst of %d ended with %v; the other topic got %v and place %d", burst, refusal, other, place)
	}
	if waiting, lanes := n.history.waiting.Load(), len(n.writer.queue.lanes); waiting != 0 || lanes > 1 {
		t.Errorf("%d bytes still wait in %d lanes", waiting, lanes)
	}
}
