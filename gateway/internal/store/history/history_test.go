package history

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"pgregory.net/rapid"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

var plenty = config.History{Size: 1000, TTL: time.Hour, MaxBytes: 64 << 20}

// node is a Log that records what its observer is told.
type node struct {
	*Log
	t *testing.T

	mu   sync.Mutex
	told []string
}

func (*node) Pace(context.Context) {}

func (n *node) Stored(_ uint64, topic string, _ uint64, e Entry) {
	n.note(fmt.Sprintf("%s%d=%.8s", topic, e.Offset, e.Data))
}

func (n *node) Lost(affected func(string) bool) {
	n.note("lost " + strings.Join(slices.DeleteFunc([]string{"a", "b"}, func(topic string) bool { return !affected(topic) }), ""))
}

func (n *node) note(text string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.told = append(n.told, text)
}

func (n *node) heard() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.told)
}

func (n *node) expect(want ...string) {
	n.t.Helper()
	storetest.Await(n.t, fmt.Sprint(want), func() bool { return len(n.heard()) >= len(want) })
	if got := n.heard(); !slices.Equal(got, want) {
		n.t.Fatalf("the observer was told %q, want %q", got, want)
	}
}

func open(t *testing.T, opts store.Options, retention config.History) *node {
	t.Helper()
	n := &node{t: t}
	var err error
	n.Log, err = Open(t.Context(), storetest.Open(t, opts), Options{History: retention, Observer: n, MaxWaitingBytes: 64 << 20})
	if err != nil {
		t.Fatal(err)
	}
	return n
}

func (n *node) try(c Change) (result Result, err error) {
	done := make(chan struct{})
	if err := n.Submit(c, func(r Result, failure error) { result, err = r, failure; close(done) }); err != nil {
		return result, err
	}
	<-done
	return result, err
}

func (n *node) add(topic, data string) Result {
	n.t.Helper()
	result, err := n.try(Change{Topic: []byte(topic), Data: []byte(data)})
	if err != nil {
		n.t.Fatal(err)
	}
	return result
}

func (n *node) topic(name string) (t Topic, id uint64) {
	n.View(func(v View) {
		t, id = v.Topic(name), v.ID
		t.Entries = slices.Clone(t.Entries)
	})
	return t, id
}

func (n *node) snapshot() {
	n.t.Helper()
	if err := n.compactor.Compact(n.ctx, true); err != nil {
		n.t.Fatal(err)
	}
}

func TestNodesThatWriteAtOnceAgreeOnOneOrder(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	const each = 3000
	var nodes []*node
	for range 3 {
		nodes = append(nodes, open(t, store.Options{Conn: server.Connect()}, plenty))
	}
	var writers sync.WaitGroup
	for i, n := range nodes {
		writers.Go(func() {
			for j := range each {
				if err := n.Submit(Change{Topic: []byte("a"), Data: fmt.Appendf(nil, "%d:%d", i, j)}, nil); err != nil {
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
	nodes[1].expect(order...)
	nodes[2].expect(order...)
	if records := nodes[0].follower.Position(); records > each {
		t.Errorf("%d publications took %d records", 3*each, records)
	}
}

func TestARepeatedOrOvertakenRecordIsIgnored(t *testing.T) {
	t.Parallel()
	n := open(t, store.Options{DataDir: t.TempDir()}, plenty)
	for _, number := range []uint64{1, 1, 3, 2, 3, 4} {
		record, _ := binary.Append(nil, binary.BigEndian, header{
			Version: recordVersion, Writer: 7, Number: number, Time: time.Now().UnixNano(), Size: 10, TTL: int64(time.Hour), MaxBytes: 1 << 20,
		})
		record = (&Change{Topic: []byte("a"), Data: fmt.Append(nil, number)}).appendTo(record)
		if _, err := n.streams.Log.Write(t.Context(), n.streams.Log.Message(log.Announced, record)); err != nil {
			t.Fatal(err)
		}
	}
	n.expect("a1=1", "a2=3", "a3=4")
}

func TestAKeyOutlivesASnapshotAndARestart(t *testing.T) {
	t.Parallel()
	opts := store.Options{DataDir: t.TempDir()}
	n := open(t, opts, plenty)
	change := Change{Kind: AppendOnce, Key: Key{1}, Checksum: 1, Topic: []byte("a"), Data: []byte("x")}
	first, _ := n.try(change)
	n.snapshot()
	n.store.Close()

	n = open(t, opts, plenty)
	first.Repeat = true
	if again, err := n.try(change); again != first || err != nil {
		t.Errorf("got %+v, %v; want %+v", again, err, first)
	}
	change.Checksum++
	if _, err := n.try(change); !errors.Is(err, ErrKeyReused) {
		t.Errorf("another checksum got %v", err)
	}
	n.add("a", "z")
	n.expect("a2=z")
}

func TestANodeThatFallsBehindATrimGetsWhatIsKept(t *testing.T) {
	t.Parallel()
	server, two := natstest.Single(t), config.History{Size: 2, TTL: time.Hour, MaxBytes: 1 << 20}
	link := relay.New(t, server.Addr(0))
	conn, err := nats.Connect(link.Addr, nats.MaxReconnects(-1), nats.ReconnectWait(10*time.Millisecond))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	writer, behind := open(t, store.Options{Conn: server.Connect()}, two), open(t, store.Options{Conn: conn}, two)
	writer.add("a", "-")
	behind.expect("a1=-")

	link.Cut()
	for _, topic := range []string{"a", "b", "b", "a", "b"} {
		writer.add(topic, "-")
	}
	writer.snapshot()
	link.Heal()
	behind.expect("a1=-", "lost b", "a2=-", "b2=-", "a3=-", "b3=-")
	if result := behind.add("a", "-"); result.Offset != 4 {
		t.Errorf("the next offset is %d", result.Offset)
	}
}

func TestTheLogStaysInProportionToTheHistory(t *testing.T) {
	t.Parallel()
	opts := store.Options{DataDir: t.TempDir(), Fsync: store.FsyncInterval}
	n := open(t, opts, config.History{Size: 5, TTL: time.Hour, MaxBytes: 1 << 20})
	n.add("b", "quiet")
	for range 200 {
		n.add("a", strings.Repeat("x", 50_000))
	}
	storetest.Await(t, "a trim", func() bool {
		stream, err := n.streams.Log.State(t.Context())
		return err == nil && stream.Bytes < log.Slack+1<<20
	})
	n.store.Close()
	n = open(t, opts, plenty)
	a, _ := n.topic("a")
	if b, _ := n.topic("b"); a.Offset != 200 || len(a.Entries) != 5 || len(b.Entries) != 1 {
		t.Errorf("a has %d publications up to %d, and b has %d", len(a.Entries), a.Offset, len(b.Entries))
	}
}

func TestExpiredPublicationsLeaveMemoryOnAQuietLog(t *testing.T) {
	t.Parallel()
	n := open(t, store.Options{DataDir: t.TempDir()}, config.History{Size: 5, TTL: time.Millisecond, MaxBytes: 1 << 20})
	n.add("a", "x")
	storetest.Await(t, "the expiry", func() bool { return n.Usage().Publications == 0 })
	if a, _ := n.topic("a"); a.Offset != 1 {
		t.Errorf("the topic's offset is %d", a.Offset)
	}
}

func TestAPowerCutThatTakesRecordsChangesTheID(t *testing.T) {
	t.Parallel()
	opts, earlier := store.Options{DataDir: t.TempDir()}, t.TempDir()
	n := open(t, opts, plenty)
	before := n.add("a", "kept")
	n.store.Close()
	if err := os.CopyFS(earlier, os.DirFS(opts.DataDir)); err != nil {
		t.Fatal(err)
	}
	n = open(t, opts, plenty)
	if lost := n.add("a", "lost"); lost.ID != before.ID {
		t.Fatal("a restart changed the id")
	}
	n.store.Close()

	// The log is as it was earlier. The operator has accepted that, which leaves only the history's own mark.
	const mark = "signalbox_history.written"
	if err := os.Rename(filepath.Join(opts.DataDir, mark), filepath.Join(earlier, mark)); err != nil {
		t.Fatal(err)
	}
	n = open(t, store.Options{DataDir: earlier}, plenty)
	after := n.add("a", "other")
	if after.Offset != 2 || after.ID == before.ID {
		t.Errorf("got %+v after %+v", after, before)
	}
	n.store.Close()
	if _, id := open(t, store.Options{DataDir: earlier}, plenty).topic("a"); id != after.ID {
		t.Error("the next restart changed the id again")
	}
}

func TestALostRecordChangesTheIDOnAllNodes(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	old := open(t, store.Options{Conn: server.Connect()}, plenty)
	before := old.add("a", "1")
	old.add("a", "2")
	lost := old.streams.Log.Name
	old.add("a", "3")
	js, _ := jetstream.New(server.Connect())
	stream, err := js.Stream(t.Context(), lost)
	if err == nil {
		err = stream.DeleteMsg(t.Context(), 3) // the first record is the one that gave the id
	}
	if err != nil {
		t.Fatal(err)
	}
	fresh := open(t, store.Options{Conn: server.Connect()}, plenty)
	if after := fresh.add("a", "4"); after.Offset != 3 || after.ID == before.ID {
		t.Errorf("got %+v after %+v", after, before)
	}
	want, id := fresh.topic("a")
	storetest.Await(t, "the nodes agree", func() bool {
		got, oldID := old.topic("a")
		return oldID == id && reflect.DeepEqual(got, want)
	})
	if !slices.Contains(old.heard(), "lost ab") {
		t.Errorf("the node that had the record was told only %q", old.heard())
	}
}

func TestASnapshotChangesNothing(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		plain, reloaded := newState(), newState()
		h := header{Size: 3, TTL: 10, MaxBytes: rapid.Int64Range(800, 3000).Draw(t, "bytes")}
		for seq := range uint64(60) {
			h.Writer, h.Number, h.Time = rapid.Uint64Range(1, 3).Draw(t, "writer"), seq+rapid.Uint64Range(0, 3).Draw(t, "lead"), h.Time+rapid.Int64Range(-1, 3).Draw(t, "time")
			c := Change{
				Kind: Kind(rapid.IntRange(0, 3).Draw(t, "kind")), Key: Key{rapid.ByteMax(5).Draw(t, "key")}, Checksum: rapid.Uint32Max(1).Draw(t, "sum"),
				Topic: []byte{'a' + rapid.ByteMax(7).Draw(t, "topic")}, Data: make([]byte, rapid.IntRange(1, 200).Draw(t, "size")),
			}
			var results [2]string
			for i, s := range []*state{plain, reloaded} {
				if s.begin(seq+1, &h) {
					result, _, e, err := s.apply(&h, &c)
					results[i] = fmt.Sprint(result, e, err, s.bytes(), s.forgotten, s.lookup(string(c.Topic)).dropped)
				}
			}
			if results[0] != results[1] {
				t.Fatalf("got %s, want %s", results[1], results[0])
			}
			var content bytes.Buffer
			_, _ = reloaded.image().WriteTo(&content)
			if _, err := readState(bytes.NewReader(content.Bytes()[:content.Len()-1])); err == nil {
				t.Fatal("a cut snapshot was read")
			}
			var err error
			reloaded, err = readState(&content)
			if err != nil {
				t.Fatal(err)
			}
		}
	})
}

func FuzzDecodeRecord(f *testing.F) {
	record, _ := binary.Append(nil, binary.BigEndian, header{Version: recordVersion, Number: 1, Size: 1, TTL: 1, MaxBytes: 999})
	f.Add((&Change{Kind: AppendOnce, Topic: []byte("a"), Data: []byte("x")}).appendTo(record))
	f.Fuzz(func(t *testing.T, record []byte) {
		h, changes, err := decodeRecord(nil, record)
		if s := newState(); err == nil && s.begin(1, &h) {
			for i := range changes {
				_, _, _, _ = s.apply(&h, &changes[i])
				if s.bytes() > int(h.MaxBytes) {
					t.Fatalf("the history takes %d bytes", s.bytes())
				}
			}
		}
	})
}

func TestAnImportKeepsOffsetsUnderANewID(t *testing.T) {
	t.Parallel()
	from := open(t, store.Options{DataDir: t.TempDir()}, config.History{Size: 2, TTL: time.Hour, MaxBytes: 1 << 20})
	for _, topic := range []string{"a", "b", "a", "a"} {
		from.add(topic, "-")
	}
	if _, err := from.try(Change{Kind: Clear, Topic: []byte("b")}); err != nil {
		t.Fatal(err)
	}
	var im Importer
	if err := Export(t.Context(), from.store, im.Topic, im.Publication); err != nil {
		t.Fatal(err)
	}
	opts := store.Options{DataDir: t.TempDir()}
	target := storetest.Open(t, opts)
	for _, want := range []bool{true, false} { // the second commit is that of a restore that is run again
		if empty, err := IsEmpty(t.Context(), target); empty != want || err != nil || im.Commit(t.Context(), target) != nil {
			t.Fatalf("empty is %t, %v", empty, err)
		}
	}
	target.Close()

	to := open(t, opts, plenty)
	want, oldID := from.topic("a")
	if got, id := to.topic("a"); id == oldID || !reflect.DeepEqual(got.Entries, want.Entries) {
		t.Errorf("got %+v under id %d, want %+v under another than %d", got, id, want, oldID)
	}
	to.add("a", "-")
	to.add("b", "-")
	to.expect("a4=-", "b2=-")
}

func TestSubmittingAChangeAllocatesNothingOfItsOwn(t *testing.T) {
	n := open(t, store.Options{DataDir: t.TempDir()}, plenty)
	n.applying.Lock() // so that the changes wait
	defer n.applying.Unlock()
	allocations := testing.AllocsPerRun(10_000, func() {
		var data [100]byte
		if err := n.Submit(Change{Topic: data[:1], Data: data[:]}, nil); err != nil {
			t.Error(err)
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations for each change", allocations)
	}
}
