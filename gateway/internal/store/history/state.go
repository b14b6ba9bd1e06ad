package history

import (
	"hash/crc32"
	"sort"
)

// topicOverhead is what a topic counts towards its pool besides its name, which is about what it takes in memory.
const topicOverhead = 192

// state is a partition's index after some record. Nothing that changes it may depend on the node.
type state struct {
	position uint64 // the last record applied
	// id is random. It changes when records have been lost, since offsets may then be given again. It is 0 until the next record.
	id      uint64
	serial  uint64 // of the newest publication or break
	time    int64  // the latest of any record
	written int    // about the bytes of all records so far

	topics map[string]*topic
	newest *topic  // of a list in the order of the topics' last publications
	breaks []Break // whose elements never change
	term   uint64  // of the last fence

	// forgotten is the newest serial of any topic that has been forgotten, and epoch the value of serial when the last
	// one was.
	forgotten, epoch uint64
	// forgottenIn holds the value of forgotten for each group of names. Forgetting a topic then invalidates positions
	// only in the unknown topics of its group.
	forgottenIn map[Group]uint64

	writers   map[uint64]lastRecord
	keys      map[Key]*KeyRecord
	keysByAge []*KeyRecord // the oldest first

	turn      uint64              // the record that began a keeper's present turn
	accounted uint64              // each page up to here belongs to a topic, is garbage, or has been deleted
	garbage   map[uint64]struct{} // pages, by sequence

	tally
	skipped uint64 // the last record that was found missing or unreadable; not in snapshots
}

// tally follows from the topics, and is not in snapshots.
type tally struct {
	pools map[PoolID]poolUse
	held  map[holder]int
	pages map[uint64]int // by sequence, the bytes that topics have there

	entries, bytes       int
	extents              int
	logExtents, logBytes int
	// freed counts the bytes that have been dropped or removed.
	freed int
}

type poolUse struct {
	bytes int
	empty int // the part that topics without publications take
}

type holder struct {
	pool  PoolID
	owner Owner
}

type topic struct {
	name string
	Retention

	// The elements of these never change, so a copy of the topic can be read without a lock.
	extents []extent
	removed []removal // that the extents still hold, by offset

	last, serial uint64 // of the newest publication, kept or not
	floor        uint64 // the newest offset that has been dropped
	dropped      uint64 // the newest serial that has been dropped and is in no extent, or may have been
	droppedAt    int64  // the time of that publication, or 0 if it is not known
	expired      int64  // publications up to this time expired under an earlier TTL
	// epoch and forgotten are those of state.lookup when the topic was first written; see Topic.Continues.
	epoch, forgotten uint64

	bytes        int // of its publications
	older, newer *topic
}

// removal is a publication that is no longer served, and the turn during which it was removed.
type removal struct{ offset, turn uint64 }

// Group is a hash of a topic's name. Its width bounds what is remembered of forgotten topics.
type Group uint16

func groupOf(name string) Group { return Group(crc32.ChecksumIEEE([]byte(name))) }

type lastRecord struct{ number, seq uint64 }

// KeyRecord is what was stored under an idempotency key.
type KeyRecord struct {
	Key      Key
	Checksum uint32
	// Epoch and Break are the topic's.
	Epoch, Break uint64
	Place
	// Expires is in Unix nanoseconds.
	Expires int64
}

func newState() *state {
	return &state{
		topics: map[string]*topic{}, forgottenIn: map[Group]uint64{}, writers: map[uint64]lastRecord{}, keys: map[Key]*KeyRecord{},
		garbage: map[uint64]struct{}{},
		tally:   tally{pools: map[PoolID]poolUse{}, held: map[holder]int{}, pages: map[uint64]int{}},
	}
}

// lookup returns a copy of the named topic. For one that has never been written, or has been forgotten, it returns
// what can still be said.
func (s *state) lookup(name string) topic {
	if t := s.topics[name]; t != nil {
		return *t
	}
	forgotten := s.forgottenIn[groupOf(name)]
	return topic{name: name, epoch: s.epoch, forgotten: forgotten, dropped: forgotten, serial: forgotten}
}

func (s *state) epochOf(t *topic) Epoch { return Epoch{s.id, t.epoch, s.lastBreak(t.name).Serial} }

// indexBytes is about the size of a snapshot.
func (s *state) indexBytes() int { return 48*(s.extents+len(s.keysByAge)) + 80*len(s.topics) }

// roomToCompact is the room that the store needs in order to trim the log.
func (s *state) roomToCompact() int { return s.logBytes + s.indexBytes() }

func (t *topic) cost() int { return len(t.name) + topicOverhead }

// cutoff returns the time up to which the topic's publications have expired.
func (t *topic) cutoff(now int64) int64 { return max(t.expired, now-int64(t.TTL)) }

func (t *topic) noteDrop(serial uint64, time int64) {
	t.dropped, t.droppedAt = max(t.dropped, serial), max(t.droppedAt, time)
}

// search returns the index of the first extent that has publications after offset.
func (t *topic) search(offset uint64) int {
	return sort.Search(len(t.extents), func(i int) bool { return t.extents[i].last > offset })
}

// removalsIn returns the part of removed that is from first to last.
func (t *topic) removalsIn(first, last uint64) []removal {
	start := sort.Search(len(t.removed), func(i int) bool { return t.removed[i].offset >= first })
	end := sort.Search(len(t.removed), func(i int) bool { return t.removed[i].offset > last })
	return t.removed[start:max(start, end)]
}

// add takes in a topic whose last publication is the newest.
func (s *state) add(t *topic) {
	s.topics[t.name] = t
	s.link(t)
	s.countTopic(t, 1)
	s.countExtents(t, t.extents, 1)
}

func (s *state) link(t *topic) {
	t.older, t.newer = s.newest, nil
	if t.older != nil {
		t.older.newer = t
	}
	s.newest = t
}

func (s *state) unlink(t *topic) {
	if t.older != nil {
		t.older.newer = t.newer
	}
	if t.newer != nil {
		t.newer.older = t.older
	} else {
		s.newest = t.older
	}
}

// countTopic adds a topic's own cost to the tally, or with sign -1 takes it out. It is held by the owner of the oldest
// publications. So a change to the extents stands between two calls.
func (s *state) countTopic(t *topic, sign int) {
	cost := sign * t.cost()
	if len(t.extents) == 0 {
		s.charge(holder{pool: t.Pool}, poolUse{bytes: cost, empty: cost}, 0)
	} else {
		s.charge(holder{t.Pool, t.extents[0].owner}, poolUse{bytes: cost}, cost)
	}
}

// countExtents is countTopic for some of a topic's extents, at its present floor.
func (s *state) countExtents(t *topic, extents []extent, sign int) {
	for i := range extents {
		e := &extents[i]
		cost := sign * e.cost(t.floor)
		s.charge(holder{t.Pool, e.owner}, poolUse{bytes: cost}, cost*int(e.owned)/max(int(e.size), 1))
		t.bytes += cost
		s.entries += sign * e.kept(t.floor)
		s.extents += sign
		switch {
		case e.level == inLog:
			s.logExtents += sign
			s.logBytes += sign * int(e.size)
		case e.inPage():
			addTo(s.pages, e.seq, sign*int(e.size))
		}
	}
}

func (s *state) charge(h holder, use poolUse, held int) {
	s.bytes += use.bytes
	pool := s.pools[h.pool]
	s.pools[h.pool] = poolUse{bytes: pool.bytes + use.bytes, empty: pool.empty + use.empty}
	if h.owner != 0 {
		addTo(s.held, h, held)
	}
}

// addTo keeps no zero in the map.
func addTo[K comparable](counts map[K]int, key K, n int) {
	sum := counts[key] + n
	if sum == 0 {
		delete(counts, key)
	} else {
		counts[key] = sum
	}
}

// discard makes garbage of the pages that former extents have left empty. A later move of the present turn may still
// name a page that is not accounted for.
func (s *state) discard(former []extent) {
	for i := range former {
		if e := &former[i]; e.inPage() && e.seq <= s.accounted && s.pages[e.seq] == 0 {
			s.garbage[e.seq] = struct{}{}
		}
	}
}

// drop drops a topic's publications up to an offset.
func (s *state) drop(t *topic, offset uint64) {
	offset = max(t.floor, min(offset, t.last))
	count := t.search(offset)
	if offset == t.floor && count == 0 {
		return
	}
	gone, before := t.extents[:count], t.bytes
	s.countTopic(t, -1)
	s.countExtents(t, t.extents[:min(count+1, len(t.extents))], -1)
	t.floor, t.extents = offset, t.extents[count:]
	t.removed = t.removalsIn(offset+1, t.last)
	if count > len(t.extents) {
		t.extents = append([]extent(nil), t.extents...) // frees the array
	}
	if count > 0 {
		t.noteDrop(gone[count-1].serial, gone[count-1].time)
	}
	s.countExtents(t, t.extents[:min(1, len(t.extents))], 1)
	s.countTopic(t, 1)
	s.discard(gone)
	s.freed += before - t.bytes
}
