package history

import (
	"bytes"
	"cmp"
	"container/heap"
	"errors"
	"hash/crc32"
	"maps"
	"slices"
	"time"
)

const (
	// What each thing counts towards --max-history-bytes besides its text, which is about what it takes in memory.
	entryOverhead = 64
	topicOverhead = 192
	keyOverhead   = 128

	// In a full history, topics without publications may take a quarter of --max-history-bytes. Keys may take an eighth.
	emptyShare = 4
	keyShare   = 8
	// minKeyLifetime is how long a key is remembered if --history-ttl is shorter.
	minKeyLifetime = 5 * time.Minute

	// maxWriters is how many writers' last records are remembered. Each start of a node is a new writer.
	maxWriters = 4096
)

// ErrKeyReused is for an AppendOnce whose key came with another checksum before.
var ErrKeyReused = errors.New("the key has been used for another publication")

// Entry is one stored publication. Nobody may change Data.
type Entry struct {
	// Offset counts the publications of the entry's topic, and Serial those of all topics. Both start at 1.
	Offset, Serial uint64
	// Time is in Unix nanoseconds, and never decreases within a topic.
	Time int64
	Data []byte
}

func (e Entry) cost() int { return len(e.Data) + entryOverhead }

// Result is where an Append stands in its topic.
type Result struct {
	ID, Epoch, Offset uint64
	// Repeat says that an earlier change with the same key was stored there.
	Repeat bool
}

// state is the history after some record. Nothing that changes it may depend on the node.
type state struct {
	position uint64 // the last record applied
	// id is random. It changes when records have been lost, since offsets may then be given again. It is 0 until the next record.
	id     uint64
	serial uint64 // of the newest publication
	// A topic without entries is forgotten (removed from topics) when the history needs its room. forgotten is the
	// newest serial of any such topic, and epoch the value of serial when the last one was removed.
	forgotten, epoch uint64
	// forgottenIn holds the value of forgotten for each group of names. Forgetting a topic then invalidates positions
	// only in the unknown topics of its group.
	forgottenIn map[group]uint64

	topics    map[string]*topic
	filled    topicHeap // topics with entries, the oldest entry first
	empty     topicHeap // the others, the longest unused first
	writers   map[uint64]lastRecord
	keys      map[Key]*keyRecord
	keysByAge []*keyRecord // the oldest first
	owners    owners       // not in snapshots

	entries                            int
	entryBytes, topicBytes, emptyBytes int // emptyBytes is part of topicBytes
	drops                              int // counts what this copy has dropped; not in snapshots
}

type topic struct {
	name    string
	entries []Entry
	last    uint64 // the newest offset
	dropped uint64 // the newest serial that is gone, or may be
	// epoch and forgotten are those of state.lookup when the topic was first written; see Topic.Continues.
	epoch, forgotten uint64

	index  int // in its heap
	unused int // slots of entries' array that lie before its start
}

// group is a hash of a topic's name. Its width bounds state.forgottenIn.
type group uint16

func groupOf(name string) group { return group(crc32.ChecksumIEEE([]byte(name))) }

type lastRecord struct{ number, seq uint64 }

// keyRecord is what an AppendOnce stored.
type keyRecord struct {
	key           Key
	checksum      uint32
	epoch, offset uint64
	time          int64
}

func newState() *state {
	return &state{
		forgottenIn: map[group]uint64{}, topics: map[string]*topic{}, writers: map[uint64]lastRecord{}, keys: map[Key]*keyRecord{},
	}
}

func (s *state) bytes() int { return s.entryBytes + s.topicBytes + len(s.keys)*keyOverhead }

// lookup returns a copy of the named topic. For one that has never been written, or has been forgotten, it returns
// what can still be said.
func (s *state) lookup(name string) topic {
	if t := s.topics[name]; t != nil {
		return *t
	}
	forgotten := s.forgottenIn[groupOf(name)]
	return topic{name: name, epoch: s.epoch, forgotten: forgotten, dropped: forgotten}
}

// begin takes the header of record seq, and reports whether its changes are to be applied.
func (s *state) begin(seq uint64, h *header) bool {
	s.position = seq
	// A writer that had already seen this sequence shows that the log has lost its end.
	if s.id == 0 || h.ID == s.id && h.Seen >= seq {
		s.id = (h.Writer + h.Number) | 1<<63 // the high bit keeps it apart from 0 and from node ids
	}
	last, known := s.writers[h.Writer]
	if h.Number <= last.number {
		return false
	}
	if !known && len(s.writers) >= maxWriters {
		s.forgetWriter()
	}
	s.writers[h.Writer] = lastRecord{h.Number, seq}
	s.expire(h.Time, time.Duration(h.TTL))
	s.fit(int(h.MaxBytes))
	return true
}

func (s *state) forgetWriter() {
	bySeq := func(a, b uint64) int { return cmp.Compare(s.writers[a].seq, s.writers[b].seq) }
	delete(s.writers, slices.MinFunc(slices.Collect(maps.Keys(s.writers)), bySeq))
}

// apply makes one change of the record that h starts. If that adds a publication, it returns the topic and the entry.
func (s *state) apply(h *header, c *Change) (result Result, t *topic, e Entry, err error) {
	switch c.Kind {
	case kindTick:
		return result, nil, e, nil
	case Clear:
		if t := s.topics[string(c.Topic)]; t != nil && len(t.entries) > 0 {
			s.drop(t, len(t.entries))
		}
		s.fit(int(h.MaxBytes))
		return result, nil, e, nil
	case AppendOnce:
		if first := s.keys[c.Key]; first != nil {
			if first.checksum != c.Checksum {
				return result, nil, e, ErrKeyReused
			}
			return Result{ID: s.id, Epoch: first.epoch, Offset: first.offset, Repeat: true}, nil, e, nil
		}
	}
	t = s.topics[string(c.Topic)]
	if t == nil {
		t = new(s.lookup(string(c.Topic)))
		s.add(t)
	}
	s.serial++
	t.last++
	e = Entry{Offset: t.last, Serial: s.serial, Time: h.Time, Data: bytes.Clone(c.Data)}
	if n := len(t.entries); n > 0 {
		e.Time = max(e.Time, t.entries[n-1].Time)
	}
	s.push(t, e)
	if c.Kind == AppendOnce {
		s.remember(&keyRecord{key: c.Key, checksum: c.Checksum, epoch: t.epoch, offset: e.Offset, time: h.Time})
	}
	if excess := len(t.entries) - int(h.Size); excess > 0 {
		s.drop(t, excess)
	}
	s.fit(int(h.MaxBytes))
	return Result{ID: s.id, Epoch: t.epoch, Offset: e.Offset}, t, e, nil
}

func (t *topic) cost() int { return len(t.name) + topicOverhead }

// newest returns the serial of t's newest publication, kept or not.
func (t *topic) newest() uint64 {
	if n := len(t.entries); n > 0 {
		return t.entries[n-1].Serial
	}
	return t.dropped
}

// add takes in a topic that has no entries yet.
func (s *state) add(t *topic) {
	s.topics[t.name] = t
	s.topicBytes += t.cost()
	s.emptyBytes += t.cost()
	heap.Push(&s.empty, t)
}

func (s *state) push(t *topic, e Entry) {
	s.entries++
	s.entryBytes += e.cost()
	s.owners.add(e, e.cost())
	if len(t.entries) > 0 {
		t.entries = append(t.entries, e)
		return
	}
	heap.Remove(&s.empty, t.index)
	s.emptyBytes -= t.cost()
	s.owners.add(e, t.cost())
	t.entries = []Entry{e}
	heap.Push(&s.filled, t)
}

func (s *state) remember(k *keyRecord) {
	s.keys[k.key], s.keysByAge = k, append(s.keysByAge, k)
}

// drop removes the oldest count entries of t.
func (s *state) drop(t *topic, count int) {
	s.owners.add(t.entries[0], -t.cost())
	for _, e := range t.entries[:count] {
		s.entryBytes -= e.cost()
		s.owners.add(e, -e.cost())
		t.dropped = e.Serial
	}
	s.entries -= count
	s.drops += count
	if count == len(t.entries) {
		heap.Remove(&s.filled, t.index)
		t.entries, t.unused = nil, 0
		s.emptyBytes += t.cost()
		heap.Push(&s.empty, t)
		return
	}
	clear(t.entries[:count])
	t.entries = t.entries[count:]
	s.owners.add(t.entries[0], t.cost())
	t.unused += count
	if t.unused > len(t.entries) {
		t.entries, t.unused = slices.Clone(t.entries), 0
	}
	heap.Fix(&s.filled, t.index)
}

func (s *state) expire(now int64, ttl time.Duration) {
	for s.overdue(now, ttl) {
		s.drop(s.filled[0], 1)
	}
	for len(s.keysByAge) > 0 && now-s.keysByAge[0].time >= int64(max(ttl, minKeyLifetime)) {
		s.forgetKey()
	}
}

// overdue reports whether an entry has expired.
func (s *state) overdue(now int64, ttl time.Duration) bool {
	return len(s.filled) > 0 && now-s.filled[0].entries[0].Time >= int64(ttl)
}

// fit drops the oldest keys, empty topics and entries until all is within maxBytes.
func (s *state) fit(maxBytes int) {
	for {
		switch {
		case len(s.keys) > 0 && len(s.keys)*keyOverhead > maxBytes/keyShare:
			s.forgetKey()
		case s.bytes() <= maxBytes:
			return
		case s.emptyBytes > maxBytes/emptyShare:
			s.forgetTopic()
		default:
			s.drop(s.filled[0], 1)
		}
	}
}

func (s *state) forgetKey() {
	delete(s.keys, s.keysByAge[0].key)
	s.keysByAge[0], s.keysByAge = nil, s.keysByAge[1:]
}

func (s *state) forgetTopic() {
	t := s.empty[0]
	heap.Pop(&s.empty)
	delete(s.topics, t.name)
	s.topicBytes -= t.cost()
	s.emptyBytes -= t.cost()
	g := groupOf(t.name)
	s.forgottenIn[g] = max(s.forgottenIn[g], t.dropped)
	s.forgotten, s.epoch = max(s.forgotten, t.dropped), s.serial
}

// topicHeap holds either topics with entries or topics without. Its order has no ties, so that it does not depend on
// the order in which a snapshot lists the topics.
type topicHeap []*topic

func (h topicHeap) Len() int { return len(h) }

func (h topicHeap) Less(i, j int) bool {
	a, b := h[i], h[j]
	if len(a.entries) == 0 || len(b.entries) == 0 {
		return a.dropped < b.dropped || a.dropped == b.dropped && a.name < b.name
	}
	x, y := &a.entries[0], &b.entries[0]
	return x.Time < y.Time || x.Time == y.Time && x.Serial < y.Serial
}

func (h topicHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *topicHeap) Push(item any) {
	t := item.(*topic)
	t.index, *h = len(*h), append(*h, t)
}

func (h *topicHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return t
}
