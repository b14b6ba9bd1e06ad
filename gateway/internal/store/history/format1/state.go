package format1

import (
	"bytes"
	"cmp"
	"container/heap"
	"hash/crc32"
	"maps"
	"slices"
	"time"
)

// These decide what a record drops, and so which offsets and epochs later records give. They can never change.
const (
	entryOverhead = 64
	topicOverhead = 192
	keyOverhead   = 128
	emptyShare    = 4
	keyShare      = 8
	maxWriters    = 4096
	// MinKeyLifetime is how long a key is remembered if the TTL is shorter.
	MinKeyLifetime = 5 * time.Minute
)

// History is the state after some record of the log.
type History struct {
	// Position is the last record applied.
	Position uint64
	// ID is 0 if the offsets that were given out cannot be trusted. Serial is that of the newest publication.
	ID, Serial uint64
	// Forgotten is the newest serial of any forgotten topic, and Epoch the value of Serial when the last was forgotten.
	Forgotten, Epoch uint64
	// ForgottenIn has the value of Forgotten for each hash of names.
	ForgottenIn map[uint16]uint64
	Topics      map[string]*Topic
	// Keys has the oldest first.
	Keys []*Key
	// TTL is that of the last record, or 0 if the log has none.
	TTL time.Duration
	// Damage says that records are missing or unreadable.
	Damage error

	filled, empty     topicHeap // the topics with entries, and the others
	writers           map[uint64]lastRecord
	keys              map[[12]byte]*Key
	bytes, emptyBytes int // emptyBytes is part of bytes
}

// Topic is a topic that has been written and not forgotten.
type Topic struct {
	Name    string
	Entries []Entry
	// Offset is the newest, and Dropped the newest serial that is gone.
	Offset, Dropped uint64
	// Epoch and Forgotten are the history's when the topic was first written.
	Epoch, Forgotten uint64

	index int // in its heap
}

// Entry is a publication. Time is in Unix nanoseconds.
type Entry struct {
	Offset, Serial uint64
	Time           int64
	Data           []byte
}

// Key is an idempotency key, and where its publication went.
type Key struct {
	Key           [12]byte
	Checksum      uint32
	Epoch, Offset uint64
	Time          int64
}

type lastRecord struct{ number, seq uint64 }

func newHistory() *History {
	return &History{
		ForgottenIn: map[uint16]uint64{}, Topics: map[string]*Topic{}, writers: map[uint64]lastRecord{}, keys: map[[12]byte]*Key{},
	}
}

func groupOf(name string) uint16 { return uint16(crc32.ChecksumIEEE([]byte(name))) }

// apply takes record seq, unless it repeats or precedes one of the same writer.
func (h *History) apply(seq uint64, r *record) {
	h.Position = seq
	if h.ID == 0 || r.ID == h.ID && r.Seen >= seq { // the second shows that the log had lost its end
		h.ID = (r.Writer + r.Number) | 1<<63
	}
	last, known := h.writers[r.Writer]
	if r.Number <= last.number {
		return
	}
	if !known && len(h.writers) >= maxWriters {
		bySeq := func(a, b uint64) int { return cmp.Compare(h.writers[a].seq, h.writers[b].seq) }
		delete(h.writers, slices.MinFunc(slices.Collect(maps.Keys(h.writers)), bySeq))
	}
	h.writers[r.Writer] = lastRecord{r.Number, seq}
	for len(h.filled) > 0 && r.Time-h.filled[0].Entries[0].Time >= r.TTL {
		h.drop(h.filled[0], 1)
	}
	for len(h.Keys) > 0 && r.Time-h.Keys[0].Time >= max(r.TTL, int64(MinKeyLifetime)) {
		h.forgetKey()
	}
	h.fit(int(r.MaxBytes))
	for _, c := range r.changes {
		switch t := h.Topics[string(c.topic)]; {
		case c.kind == kindAppend, c.kind == kindAppendOnce && h.keys[c.key] == nil:
			h.publish(r, c)
		case c.kind == kindClear && t != nil:
			h.drop(t, len(t.Entries))
		}
		h.fit(int(r.MaxBytes))
	}
}

func (h *History) publish(r *record, c change) {
	t := h.Topics[string(c.topic)]
	if t == nil {
		forgotten := h.ForgottenIn[groupOf(string(c.topic))]
		t = &Topic{Name: string(c.topic), Epoch: h.Epoch, Forgotten: forgotten, Dropped: forgotten}
		h.add(t)
	}
	h.Serial++
	t.Offset++
	e := Entry{Offset: t.Offset, Serial: h.Serial, Time: r.Time, Data: bytes.Clone(c.data)}
	if n := len(t.Entries); n > 0 {
		e.Time = max(e.Time, t.Entries[n-1].Time)
	}
	h.push(t, e)
	if c.kind == kindAppendOnce {
		h.remember(&Key{Key: c.key, Checksum: c.checksum, Epoch: t.Epoch, Offset: e.Offset, Time: r.Time})
	}
	h.drop(t, len(t.Entries)-int(r.Size))
}

func (t *Topic) cost() int { return len(t.Name) + topicOverhead }

// add takes in a topic that has no entries yet.
func (h *History) add(t *Topic) {
	h.Topics[t.Name] = t
	h.bytes += t.cost()
	h.emptyBytes += t.cost()
	heap.Push(&h.empty, t)
}

func (h *History) push(t *Topic, e Entry) {
	h.bytes += len(e.Data) + entryOverhead
	t.Entries = append(t.Entries, e)
	if len(t.Entries) == 1 {
		heap.Remove(&h.empty, t.index)
		h.emptyBytes -= t.cost()
		heap.Push(&h.filled, t)
	}
}

// drop removes the oldest count entries of t, if count is positive.
func (h *History) drop(t *Topic, count int) {
	if count <= 0 {
		return
	}
	heap.Remove(&h.filled, t.index)
	for _, e := range t.Entries[:count] {
		h.bytes -= len(e.Data) + entryOverhead
		t.Dropped = e.Serial
	}
	clear(t.Entries[:count])
	t.Entries = t.Entries[count:]
	if len(t.Entries) > 0 {
		heap.Push(&h.filled, t)
		return
	}
	t.Entries = nil
	h.emptyBytes += t.cost()
	heap.Push(&h.empty, t)
}

// fit drops the oldest keys, empty topics and entries until all is within maxBytes.
func (h *History) fit(maxBytes int) {
	for {
		switch {
		case len(h.Keys)*keyOverhead > maxBytes/keyShare:
			h.forgetKey()
		case h.bytes+len(h.Keys)*keyOverhead <= maxBytes:
			return
		case h.emptyBytes > maxBytes/emptyShare:
			h.forgetTopic()
		default:
			h.drop(h.filled[0], 1)
		}
	}
}

func (h *History) remember(k *Key) {
	h.keys[k.Key], h.Keys = k, append(h.Keys, k)
}

func (h *History) forgetKey() {
	delete(h.keys, h.Keys[0].Key)
	h.Keys = h.Keys[1:]
}

func (h *History) forgetTopic() {
	t := heap.Pop(&h.empty).(*Topic)
	delete(h.Topics, t.Name)
	h.bytes -= t.cost()
	h.emptyBytes -= t.cost()
	group := groupOf(t.Name)
	h.ForgottenIn[group] = max(h.ForgottenIn[group], t.Dropped)
	h.Forgotten, h.Epoch = max(h.Forgotten, t.Dropped), h.Serial
}

// topicHeap holds topics with entries, the oldest entry first, or topics without, the longest unused first.
type topicHeap []*Topic

func (h topicHeap) Len() int { return len(h) }

func (h topicHeap) Less(i, j int) bool {
	a, b := h[i], h[j]
	if len(a.Entries) == 0 || len(b.Entries) == 0 {
		return a.Dropped < b.Dropped || a.Dropped == b.Dropped && a.Name < b.Name
	}
	x, y := &a.Entries[0], &b.Entries[0]
	return x.Time < y.Time || x.Time == y.Time && x.Serial < y.Serial
}

func (h topicHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *topicHeap) Push(item any) {
	t := item.(*Topic)
	t.index, *h = len(*h), append(*h, t)
}

func (h *topicHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	*h = (*h)[:last]
	return t
}
