package history

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"pgregory.net/rapid"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// listed is a topic as a plain list of all that it was given.
type listed struct {
	Retention
	entries []Entry
	floor   int // how many of them have been dropped
	removed map[uint64]bool
}

func (l *listed) drop(now time.Time) {
	l.floor = max(l.floor, len(l.entries)-l.Size)
	for l.floor < len(l.entries) && now.UnixNano()-l.entries[l.floor].Time >= int64(l.TTL) {
		l.floor++
	}
}

// indexModel changes topics between any two steps of a keeper.
type indexModel struct {
	*node
	clock
	topics map[string]*listed
	turn   *rewrite
	groups []*group // that the turn has yet to move
}

func (m *indexModel) anyTopic(t *rapid.T) (string, *listed) {
	name := rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "topic")
	if m.topics[name] == nil {
		m.topics[name] = &listed{Retention: Retention{Size: 8, TTL: 10 * time.Second}, removed: map[uint64]bool{}}
	}
	return name, m.topics[name]
}

func (m *indexModel) publish(t *rapid.T) {
	name, l := m.anyTopic(t)
	m.retention = l.Retention
	for range rapid.IntRange(1, 4).Draw(t, "count") {
		data := fmt.Append(nil, name, len(l.entries), strings.Repeat(".", rapid.SampledFrom([]int{0, 30, 300}).Draw(t, "size")))
		pub := Publication{Data: data, Owner: Owner(rapid.IntRange(0, 2).Draw(t, "owner")), Keyed: rapid.Bool().Draw(t, "keyed")}
		copy(pub.Key[:], data)
		result, err := m.try(name, pub)
		m.must(err)
		l.entries = append(l.entries, Entry{Offset: uint64(len(l.entries) + 1), Serial: result.Serial, Time: m.now().UnixNano(), Data: data})
	}
}

func (m *indexModel) remove(t *rapid.T) {
	name, l := m.anyTopic(t)
	offset := rapid.IntRange(0, len(l.entries)+1).Draw(t, "offset")
	given := 1 <= offset && offset <= len(l.entries)
	if err := m.Remove(t.Context(), []byte(name), uint64(offset)); given != (err == nil) || !given && !errors.Is(err, ErrNoPublication) {
		t.Fatalf("removing %d of %d got %v", offset, len(l.entries), err)
	}
	l.removed[uint64(offset)] = given
}

func (m *indexModel) retain(t *rapid.T) {
	name, l := m.anyTopic(t)
	l.Retention = Retention{
		Size: rapid.IntRange(1, 20).Draw(t, "size"), TTL: rapid.SampledFrom([]time.Duration{5 * time.Second, time.Minute}).Draw(t, "ttl"),
		Pool: PoolID(rapid.IntRange(0, 1).Draw(t, "pool")),
	}
	m.must(m.commit(t.Context(), change{kind: kindRetain, topic: []byte(name), retention: l.Retention}))
}

// move takes a turn one step further. Another turn may have begun meanwhile.
func (m *indexModel) move(t *rapid.T) {
	var err error
	switch {
	case m.turn == nil:
		m.turn, m.groups = m.beginTurn()
	case len(m.groups) > 0:
		count := rapid.IntRange(1, len(m.groups)).Draw(t, "groups")
		err = m.turn.step(t.Context(), m.groups[:count])
		m.groups = m.groups[count:]
	default:
		err = m.turn.end(t.Context())
		m.turn = nil
	}
	if !errors.Is(err, errTurnOver) {
		m.must(err)
	}
}

func (m *indexModel) trimOnly(t *rapid.T) {
	c := new(compaction)
	m.must(m.snapshot(t.Context(), c, true))
	m.must(m.trim(t.Context(), c))
}

func (m *indexModel) check(t *rapid.T) {
	m.history.cache.items.DeleteAll()
	for name, l := range m.topics {
		l.drop(m.now())
		want := slices.DeleteFunc(slices.Clone(l.entries[l.floor:]), func(e Entry) bool { return l.removed[e.Offset] })
		got, gone := m.read(name)
		if len(got)+len(want) > 0 && !reflect.DeepEqual(got, want) {
			t.Fatalf("%s has %q, want %q", name, describe(name, got), describe(name, want))
		}
		if backwards := m.readBackwards(name); !reflect.DeepEqual(backwards, got) {
			t.Fatalf("%s has %q backwards, want %q", name, describe(name, backwards), describe(name, got))
		}
		// A publication that has been both removed and dropped may count as either.
		var least, most Loss
		for _, e := range l.entries[:l.floor] {
			most = Loss{e.Offset, e.Serial, e.Time}
			if !l.removed[e.Offset] {
				least = most
			}
		}
		if gone.orLater(least) != gone || gone.orLater(most) != most {
			t.Fatalf("%s has dropped up to %+v, want %+v to %+v", name, gone, least, most)
		}
	}
	if m.losses.Load() > 0 {
		t.Fatal("a loss was reported")
	}
	// So the snapshots change nothing, and the tally is what a count from the start gives.
	loaded, err := load(t.Context(), m.history.store, m.streams.Snapshots, 0)
	m.must(err)
	m.survey(func(s *state) {
		if got, want := dump(loaded), dump(s); got != want {
			t.Fatalf("a node that starts has\n%s\nwant\n%s", got, want)
		}
	})
}

func (n *node) readBackwards(topic string) (entries []Entry) {
	for before := uint64(End); ; before = entries[0].Offset {
		run, err := n.Before(topic, before)
		n.must(err)
		if len(run.Entries) == 0 {
			return entries
		}
		entries = slices.Concat(run.Entries, entries)
	}
}

// dump returns all of a state that must be the same on each node.
func dump(s *state) string {
	plain := *s
	plain.topics, plain.newest, plain.keys, plain.keysByAge, plain.freed = nil, nil, nil, nil, 0
	plain.pools = maps.Clone(s.pools)
	maps.DeleteFunc(plain.pools, func(_ PoolID, use poolUse) bool { return use == poolUse{} })
	text := fmt.Appendf(nil, "%+v\n", plain)
	for t := s.newest; t != nil; t = t.older {
		unlinked := *t
		unlinked.older, unlinked.newer = nil, nil
		text = fmt.Appendf(text, "%+v %t\n", unlinked, s.topics[t.name] == t)
	}
	for _, k := range s.keysByAge {
		text = fmt.Appendf(text, "%+v %t\n", *k, s.keys[k.Key] == k)
	}
	return string(text)
}

func TestTheKeeperChangesNothingThatCanBeRead(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		m := &indexModel{topics: map[string]*listed{}}
		dir, _ := os.MkdirTemp(root, "")
		m.node = openByHand(t, store.Options{DataDir: dir, Fsync: store.FsyncInterval}, Options{Now: m.now, PageBytes: 600})
		t.Repeat(map[string]func(*rapid.T){
			"": m.check, "publish": m.publish, "publish more": m.publish, "remove": m.remove, "retain": m.retain,
			"move": m.move, "move on": m.move, "move further": m.move, "trim": m.trimOnly,
			"clear": func(t *rapid.T) {
				name, l := m.anyTopic(t)
				m.must(m.Clear(t.Context(), []byte(name)))
				l.floor = len(l.entries)
			},
			"wait":   func(t *rapid.T) { m.pass(time.Second * time.Duration(rapid.IntRange(1, 6).Draw(t, "seconds"))) },
			"expire": func(t *rapid.T) { m.must(m.expire(t.Context())) },
			"break": func(t *rapid.T) {
				m.must(m.history.Break(t.Context(), Scope{Pattern: rapid.StringMatching(`[ab*]`).Draw(t, "pattern")}))
			},
			"overtaken": func(*rapid.T) { m.tidy() },
		})
		m.tidy()
		m.check(t)
		m.expectNoGarbage()
	})
}

func recordOf(directory []byte) log.Record {
	return log.Record{Header: nats.Header{directoryField: {base64.RawStdEncoding.EncodeToString(directory)}}}
}

// sampleDirectory has a change of each kind.
func sampleDirectory() []byte {
	a, b := &lane{topic: "a"}, &lane{topic: "b"}
	pub, keyed := Publication{Data: []byte("x"), Retention: plenty}, Publication{Retention: plenty, Keyed: true, Owner: 1}
	queued := []queuedChange{{Publication: pub, lane: a}, {Publication: pub, lane: a}, {Publication: keyed, lane: b}}
	directory, _ := encode(&header{Version: recordVersion, Number: 1}, new(Rules), queued)
	page := []extent{{seq: 1, last: 2, serial: 2, span: 2, size: 9, level: firstTier}}
	for _, c := range []change{
		{kind: kindBegin}, {kind: kindMove, topic: []byte("a"), turn: 1, first: 1, offset: 2, extents: page}, {kind: kindEnd, turn: 1, offset: 3},
		{kind: kindSwept, first: 2, offset: 2}, {kind: kindRemove, topic: []byte("a"), offset: 2}, {kind: kindDrop, topic: []byte("a"), offset: 1},
		{kind: kindRetain, topic: []byte("a"), retention: Retention{5, 5, 5}}, {kind: kindBreak, topic: []byte("a*")},
		{kind: kindClear, topic: []byte("b")}, {kind: kindForget, topic: []byte("b"), offset: 1},
	} {
		directory = c.appendTo(directory)
	}
	return directory
}

// stateAfter returns the state after one record, which may be unreadable.
func stateAfter(directory []byte) *state {
	s := newState()
	h, changes, err := decodeRecord(nil, recordOf(directory))
	a, fresh := s.begin(1, &h)
	for i := 0; err == nil && fresh && i < len(changes); i++ {
		if c := &changes[i]; c.kind == kindEnd || c.kind == kindSwept { // these take a step for each page that a keeper has written
			c.offset %= math.MaxUint8
		}
		a.apply(&changes[i])
	}
	return s
}

func snapshotOf(s *state) []byte {
	var content bytes.Buffer
	_, _ = s.image().WriteTo(&content)
	return content.Bytes()
}

func TestASnapshotIsReadWholeOrNotAtAll(t *testing.T) {
	t.Parallel()
	s := stateAfter(sampleDirectory())
	content := snapshotOf(s)
	for size := range content {
		if _, err := readState(bytes.NewReader(content[:size])); err == nil {
			t.Fatalf("%d of %d bytes were read", size, len(content))
		}
	}
	read, err := readState(bytes.NewReader(content))
	if err != nil {
		t.Fatal(err)
	}
	read.position = s.position
	if got, want := dump(read), dump(s); got != want || s.forgotten == 0 {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func FuzzDecodeRecord(f *testing.F) {
	f.Add(sampleDirectory())
	f.Fuzz(func(t *testing.T, directory []byte) {
		if _, err := readState(bytes.NewReader(snapshotOf(stateAfter(directory)))); err != nil {
			t.Fatalf("a record has made a state that no node can load: %v", err)
		}
	})
}

func FuzzReadSnapshot(f *testing.F) {
	f.Add(snapshotOf(stateAfter(sampleDirectory())))
	f.Fuzz(func(t *testing.T, content []byte) {
		s, err := readState(bytes.NewReader(content))
		if err != nil {
			return
		}
		again, err := readState(bytes.NewReader(snapshotOf(s)))
		if err != nil || again.bytes != s.bytes || again.entries != s.entries {
			t.Fatalf("its own snapshot is another: %v", err)
		}
	})
}

func FuzzDecodePage(f *testing.F) {
	first := Entry{Offset: 3, Serial: 9, Time: 1, Data: []byte("x")}
	f.Add(appendEntry(appendEntry(nil, first, Entry{}), Entry{Offset: 5, Serial: 12, Time: 2}, first))
	f.Fuzz(func(t *testing.T, content []byte) {
		e := extent{last: 5, serial: 12, span: 3, level: firstTier}
		entries, ok := e.decode(nil, content)
		if !ok {
			return
		}
		var written []byte
		var before Entry
		for _, entry := range entries {
			written, before = appendEntry(written, entry, before), entry
		}
		if again, _ := e.decode(nil, written); !reflect.DeepEqual(again, entries) {
			t.Fatalf("%+v were written as %+v", entries, again)
		}
	})
}

func TestATurnDropsNothingByATTLThatHasGrownSinceItBegan(t *testing.T) {
	t.Parallel()
	m := new(indexModel)
	m.node = openByHand(t, store.Options{DataDir: t.TempDir(), Fsync: store.FsyncInterval}, Options{Now: m.now})
	m.retention = Retention{Size: 8, TTL: 10 * time.Second}
	_, err := m.try("a", Publication{Data: []byte("x")})
	m.must(err)
	turn, groups := m.beginTurn()
	m.must(m.commit(t.Context(), change{kind: kindRetain, topic: []byte("a"), retention: Retention{Size: 8, TTL: time.Minute}}))
	m.pass(20 * time.Second)
	m.must(turn.step(t.Context(), groups))
	if got, _ := m.read("a"); len(got) != 1 {
		t.Errorf("the topic has %d publications, want 1", len(got))
	}
}
