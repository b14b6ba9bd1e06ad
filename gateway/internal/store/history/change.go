package history

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// minKeyLifetime is how long a key is remembered if its topic's TTL is shorter.
	minKeyLifetime = 5 * time.Minute
	// maxWriters is how many writers' last records are remembered. Each start of a node is a new writer.
	maxWriters = 4096
)

var (
	// ErrKeyReused is for a publication whose key came with another checksum before.
	ErrKeyReused = errors.New("the key has been used for another publication")
	// ErrNoPublication is for removing an offset that has not been given.
	ErrNoPublication = errors.New("the topic has had no publication with that offset")
	// ErrFenced is for a publication whose term is over.
	ErrFenced = errors.New("another node has begun to store these publications")

	errTurnOver = errors.New("another node has begun to compact the history")
)

// Result is where a publication stands in its topic.
type Result struct {
	Topic string
	Epoch Epoch
	Place
	// Repeat says that an earlier publication with the same key was stored there.
	Repeat bool
}

// application is one record while it is applied to a state.
type application struct {
	*state
	tag    uint32
	offset int // in the body, of the next publication

	// These are told what each change has done, in order. Every queued change that went into the record is covered once.
	appended func(t *topic, e extent) // covers e.span of them
	settled  func(Result, error)      // covers one
}

// begin takes the header of record seq. It returns false if the record's changes are not to be applied.
func (s *state) begin(seq uint64, h *header) (a application, fresh bool) {
	s.position = seq
	s.written += log.ReplayOverhead
	s.time = max(s.time, h.Time)
	// A writer that had already seen this sequence shows that the log has lost its end.
	if s.id != 0 && h.ID == s.id && h.Seen >= seq {
		s.lose()
	}
	if s.id == 0 {
		s.id = (h.Writer + h.Number) | 1<<63 // the high bit keeps it apart from 0 and from node ids
	}
	last, known := s.writers[h.Writer]
	if h.Number <= last.number {
		return a, false
	}
	if !known && len(s.writers) >= maxWriters {
		bySeq := func(a, b uint64) int { return cmp.Compare(s.writers[a].seq, s.writers[b].seq) }
		delete(s.writers, slices.MinFunc(slices.Collect(maps.Keys(s.writers)), bySeq))
	}
	s.writers[h.Writer] = lastRecord{h.Number, seq}
	s.forgetKeys(int(h.MaxKeys))
	return application{state: s, tag: h.tag(), offset: tagSize, appended: func(*topic, extent) {}, settled: func(Result, error) {}}, true
}

// lose notes that records are gone. Later publications get other offsets than they had, so the id must change.
func (s *state) lose() {
	s.id, s.turn = 0, 0
	s.addBreak(Scope{Pattern: "*"})
}

// forgetKeys forgets the oldest keys that have expired or are too many. A writer without rules gives most as 0.
func (s *state) forgetKeys(most int) {
	for len(s.keysByAge) > 0 && (s.keysByAge[0].Expires <= s.time || most > 0 && len(s.keysByAge) > most) {
		if oldest := s.keysByAge[0]; s.keys[oldest.Key] == oldest {
			delete(s.keys, oldest.Key)
		}
		s.keysByAge[0], s.keysByAge = nil, s.keysByAge[1:]
	}
}

func (s *state) remember(k *KeyRecord) {
	s.keys[k.Key] = k
	s.keysByAge = append(s.keysByAge, k)
}

func (a *application) apply(c *change) {
	a.written += len(c.topic) + changeSize + c.size + len(c.keys)*keyedSize + len(c.extents)*extentSize
	if c.kind == kindAppend {
		a.append(c)
		return
	}
	err := a.edit(c)
	a.settled(Result{Place: Place{Offset: a.position}}, err)
}

func (a *application) append(c *change) {
	if c.term != 0 && c.term != a.term {
		a.offset += c.size
		for range c.count {
			a.settled(Result{}, ErrFenced)
		}
		return
	}
	t := a.topics[string(c.topic)]
	if t == nil {
		t = new(a.lookup(string(c.topic)))
		t.Retention = c.retention
		a.add(t)
	}
	a.retain(t, c.retention)
	if c.keys == nil {
		a.push(t, c.owner, c.count, c.size)
		return
	}
	var count, size int // of the new publications that have not been pushed
	for _, k := range c.keys {
		first := a.keys[k.key]
		if first == nil || first.Expires <= a.time {
			count++
			size += k.size
			place := Place{Offset: t.last + uint64(count), Serial: a.serial + uint64(count)}
			lifetime := min(int64(max(t.TTL, minKeyLifetime)), math.MaxInt64-a.time)
			a.remember(&KeyRecord{
				Key: k.key, Checksum: k.checksum, Epoch: t.epoch, Break: a.lastBreak(t.name).Serial, Place: place, Expires: a.time + lifetime,
			})
			continue
		}
		a.push(t, c.owner, count, size)
		count, size = 0, 0
		a.offset += k.size
		if first.Checksum == k.checksum {
			a.settled(Result{Topic: t.name, Epoch: Epoch{a.id, first.Epoch, first.Break}, Place: first.Place, Repeat: true}, nil)
		} else {
			a.settled(Result{}, ErrKeyReused)
		}
	}
	a.push(t, c.owner, count, size)
	if t.last == 0 { // it had been forgotten, and all were repeats
		a.remove(t)
	}
}

// push gives t the next publications of the body.
func (a *application) push(t *topic, owner Owner, count, size int) {
	if count == 0 {
		return
	}
	a.serial += uint64(count)
	t.last += uint64(count)
	t.serial = a.serial
	e := extent{
		seq: a.position, last: t.last, serial: t.serial, time: a.time, owner: owner, owned: uint32(size),
		tag: a.tag, start: uint32(a.offset), size: uint32(size), span: uint32(count),
	}
	a.offset += size
	a.unlink(t)
	a.link(t)
	a.countTopic(t, -1)
	t.extents = append(t.extents, e)
	a.countExtents(t, t.extents[len(t.extents)-1:], 1)
	a.countTopic(t, 1)
	a.fit(t)
	a.appended(t, e)
}

func (s *state) fit(t *topic) { s.drop(t, t.last-min(t.last, uint64(t.Size))) }

func (s *state) retain(t *topic, r Retention) {
	if t.Retention == r {
		return
	}
	t.expired = t.cutoff(s.time) // a longer TTL brings nothing back
	s.countTopic(t, -1)
	s.countExtents(t, t.extents, -1)
	t.Retention = r
	s.countExtents(t, t.extents, 1)
	s.countTopic(t, 1)
	s.fit(t)
}

// edit makes any change but an append.
func (s *state) edit(c *change) error {
	if (c.kind == kindMove || c.kind == kindEnd) && c.turn != s.turn {
		return errTurnOver
	}
	switch c.kind {
	case kindTick:
	case kindBreak:
		s.addBreak(parseScope(string(c.topic)))
	case kindFence:
		s.term = c.offset
	case kindBegin:
		s.turn = s.position
	case kindEnd:
		s.account(c.offset)
	case kindSwept:
		for seq := c.first; seq <= min(c.offset, s.accounted); seq++ {
			delete(s.garbage, seq)
		}
	case kindRemove:
		return s.removeOne(s.topics[string(c.topic)], c.offset)
	default:
		if t := s.topics[string(c.topic)]; t != nil {
			s.editTopic(t, c)
		}
	}
	return nil
}

func (s *state) editTopic(t *topic, c *change) {
	switch {
	case c.kind == kindClear:
		s.drop(t, t.last)
	case c.kind == kindRetain:
		s.retain(t, c.retention)
	case c.epoch != t.epoch: // it has been forgotten since the keeper looked
	case c.kind == kindDrop:
		s.drop(t, c.offset)
	case c.kind == kindMove:
		s.move(t, c)
	case c.kind == kindForget && c.offset == t.last && len(t.extents) == 0:
		s.forget(t)
	}
}

func (s *state) removeOne(t *topic, offset uint64) error {
	if t == nil || offset == 0 || offset > t.last {
		return ErrNoPublication
	}
	i := t.search(offset - 1)
	if offset <= t.floor || i == len(t.extents) || offset < t.extents[i].first() || len(t.removalsIn(offset, offset)) > 0 {
		return nil
	}
	t.removed = slices.Concat(t.removalsIn(0, offset), []removal{{offset, s.turn}}, t.removalsIn(offset, t.last))
	s.freed++
	return nil
}

func (s *state) move(t *topic, c *change) {
	start, end := t.search(c.first-1), t.search(c.offset)
	// A page that is accounted for may have been deleted.
	if start >= end || slices.ContainsFunc(c.extents, func(e extent) bool { return e.inPage() && e.seq <= s.accounted }) {
		return
	}
	former := t.extents[start:end]
	s.countTopic(t, -1)
	s.countExtents(t, former, -1)
	t.extents = slices.Concat(t.extents[:start], c.extents, t.extents[end:])
	s.countExtents(t, c.extents, 1)
	s.countTopic(t, 1)
	s.discard(former)
	// The keeper has left out what was removed before its turn.
	t.removed = slices.DeleteFunc(slices.Clone(t.removed), func(r removal) bool {
		return c.first <= r.offset && r.offset <= c.offset && r.turn != s.turn
	})
	t.noteDrop(c.gone.Serial, c.gone.Time)
	s.drop(t, c.gone.Offset)
}

func (s *state) account(last uint64) {
	for ; s.accounted < last; s.accounted++ {
		if s.pages[s.accounted+1] == 0 {
			s.garbage[s.accounted+1] = struct{}{}
		}
	}
}

func (s *state) forget(t *topic) {
	s.remove(t)
	group := groupOf(t.name)
	s.forgottenIn[group] = max(s.forgottenIn[group], t.serial)
	s.forgotten, s.epoch = max(s.forgotten, t.serial), s.serial
}

// remove takes out a topic without extents.
func (s *state) remove(t *topic) {
	delete(s.topics, t.name)
	s.unlink(t)
	s.countTopic(t, -1)
}
