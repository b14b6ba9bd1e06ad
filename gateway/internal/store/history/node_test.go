package history

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

var plenty = Retention{Size: 1 << 20, TTL: time.Hour}

// failer is a test, or one run of a property.
type failer interface {
	Helper()
	Context() context.Context
	Cleanup(func())
	Fatal(...any)
	Fatalf(string, ...any)
}

// node is a history of one partition, and its observer.
type node struct {
	*Partition
	t         failer
	retention Retention // of the next publications
	stored    chan Appended
	idle      atomic.Bool   // it has no subscriber
	needs     atomic.Uint64 // see Observer.Needs
	losses    atomic.Int64  // that the store has reported

	mu   sync.Mutex
	told []string
}

func open(t failer, where store.Options, opts Options) *node {
	t.Helper()
	n := &node{t: t, retention: plenty, stored: make(chan Appended, 1<<14)}
	where.Observer = lossCounter{&n.losses}
	s, err := store.Open(where)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	opts.Partitions, opts.MaxWaitingBytes = 1, cmp.Or(opts.MaxWaitingBytes, 64<<20)
	opts.Owner, opts.Evicted = func([]byte) Owner { return 0 }, func(Pool, int) {}
	opts.Observer = func(p *Partition) Observer {
		n.Partition = p
		return n
	}
	if _, err := Open(t.Context(), s, opts); err != nil {
		t.Fatal(err)
	}
	n.Use()
	n.must(n.follow(t.Context()))
	return n
}

func embedded(t *testing.T) store.Options {
	return store.Options{DataDir: t.TempDir(), Fsync: store.FsyncInterval}
}

// openByHand returns the only node of an embedded store. It keeps house only when the test says so.
func openByHand(t failer, where store.Options, opts Options) *node {
	t.Helper()
	n := open(t, where, opts)
	n.history.keeper.elected.Store(false)
	return n
}

// behindRelay returns a connection to a server, and the means to cut it.
func behindRelay(t *testing.T, server *natstest.NATS) (store.Options, *relay.Relay) {
	link := relay.New(t, server.Addr(0))
	conn, err := nats.Connect(link.Addr, nats.MaxReconnects(-1), nats.ReconnectWait(10*time.Millisecond))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	return store.Options{Conn: conn}, link
}

type lossCounter struct{ count *atomic.Int64 }

func (lossCounter) Timed(string, time.Duration)        {}
func (lossCounter) Clock(time.Duration)                {}
func (lossCounter) Failed(string, store.Reason, error) {}
func (c lossCounter) Lost(string)                      { c.count.Add(1) }

func (n *node) Stored(a Appended) { n.stored <- a }
func (n *node) Broken(Break)      {}
func (n *node) Serves() bool      { return !n.idle.Load() }
func (n *node) Needs() uint64     { return n.needs.Load() }

func (n *node) Reloaded(_, serial uint64) {
	if serial > 0 {
		n.stored <- Appended{}
	}
}

func (n *node) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case a := <-n.stored:
			n.deliver(&a)
		}
	}
}

func (n *node) deliver(a *Appended) {
	told := []string{"reloaded"}
	if a.Topic != "" {
		entries, _ := n.Read(nil, a) // what is gone is then not heard
		told = describe(a.Topic, entries)
	}
	n.mu.Lock()
	n.told = append(n.told, told...)
	n.mu.Unlock()
	a.Finish(End)
}

func describe(topic string, entries []Entry) (texts []string) {
	for _, e := range entries {
		texts = append(texts, fmt.Sprintf("%s%d=%.8s", topic, e.Offset, e.Data))
	}
	return texts
}

func (n *node) heard() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.told)
}

func (n *node) expect(t *testing.T, want ...string) {
	t.Helper()
	storetest.Await(t, fmt.Sprintf("%.200s", fmt.Sprint(want)), func() bool { return len(n.heard()) >= len(want) })
	if got := n.heard(); !slices.Equal(got, want) {
		t.Fatalf("the observer was told %q, want %q", got, want)
	}
}

func (n *node) must(err error) {
	n.t.Helper()
	if err != nil {
		n.t.Fatal(err)
	}
}

func (n *node) close() { n.history.store.Close() }

func (n *node) try(topic string, pub Publication) (result Result, err error) {
	pub.Retention = n.retention
	done := make(chan struct{})
	refusal := n.Append([]byte(topic), pub, func(r Result, failure error) {
		result, err = r, failure
		close(done)
	})
	if refusal != nil {
		return Result{}, refusal
	}
	<-done
	return result, err
}

func (n *node) add(topic, data string) Result {
	n.t.Helper()
	result, err := n.try(topic, Publication{Data: []byte(data)})
	n.must(err)
	return result
}

// read returns all that a topic keeps, and the newest publication that the read has passed over.
func (n *node) read(topic string) (entries []Entry, gone Loss) {
	n.t.Helper()
	n.must(n.Sync(n.t.Context()))
	for after := (Place{}); ; after = entries[len(entries)-1].place() {
		run, err := n.After(topic, after, true)
		n.must(err)
		entries, gone = append(entries, run.Entries...), gone.orLater(run.Gone)
		if len(run.Entries) == 0 {
			return entries, gone
		}
	}
}

// holds checks a topic's publications, as the store has them and not the cache.
func (n *node) holds(topic string, want ...string) {
	n.t.Helper()
	n.history.cache.items.DeleteAll()
	entries, _ := n.read(topic)
	if got := describe(topic, entries); !slices.Equal(got, want) {
		n.t.Fatalf("%s has %q, want %q", topic, got, want)
	}
}

// tidy makes a compaction that erases all that is dropped, and trims without delay.
func (n *node) tidy() {
	n.t.Helper()
	for {
		if err := n.tryToTidy(); !errors.Is(err, errTurnOver) && !errors.Is(err, store.ErrConflict) {
			n.must(err)
			return
		}
	}
}

func (n *node) tryToTidy() error {
	ctx, c := n.t.Context(), new(compaction)
	if err := cmp.Or(n.Sync(ctx), n.emptyLog(ctx), n.merge(ctx), n.clean(ctx, true), n.snapshot(ctx, c, true)); err != nil {
		return err
	}
	c.snapshots[0].at = time.Time{}
	return n.trim(ctx, c)
}

// messages returns what a stream has.
func (n *node) messages(stream *log.Stream) (records []log.Record) {
	n.t.Helper()
	state, err := stream.State(n.t.Context())
	n.must(err)
	_, err = stream.Each(n.t.Context(), log.Everything, 1, state.LastSeq, func(r log.Record) error {
		records = append(records, r)
		return nil
	})
	n.must(err)
	return records
}

// stores reports whether a text is anywhere in the log or the pages.
func (n *node) stores(text string) bool {
	n.t.Helper()
	all := append(n.messages(n.streams.Log), n.messages(n.streams.pages)...)
	return slices.ContainsFunc(all, func(r log.Record) bool { return bytes.Contains(r.Data, []byte(text)) })
}

// expectNoGarbage checks that the store has the pages of the index, and no others.
func (n *node) expectNoGarbage() {
	n.t.Helper()
	pages := n.messages(n.streams.pages)
	n.view(func(s *state) {
		unused := slices.ContainsFunc(pages, func(r log.Record) bool { return s.pages[r.Seq] == 0 })
		if unused || len(pages) != len(s.pages) || len(s.garbage) > 0 {
			n.t.Fatalf("the store has %d pages, and the index %v with the garbage %v", len(pages), s.pages, s.garbage)
		}
	})
}

// clock is a store's clock that only the test moves.
type clock struct{ passed atomic.Int64 }

func (c *clock) now() time.Time       { return time.Unix(1e9, c.passed.Load()) }
func (c *clock) pass(d time.Duration) { c.passed.Add(int64(d)) }
