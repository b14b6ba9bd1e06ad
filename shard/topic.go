package shard

import (
	"math"
	"slices"
	"sync"
)

// indexFrom is the size from which a topic finds members by map, not by search.
const indexFrom = 16

// topic is guarded by its stripe's lock.
type topic[M Member] struct {
	text     string
	pattern  bool
	filtered bool
	holds    int32        // see Table.Hold
	groups   []*group[M]  // by home; none is empty
	index    map[uint64]M // nil until the first Find in a large topic
	counts   Counts
	peak     int // the largest size that index has had
}

// group is a topic's members at one home. Changing seats takes the stripe's
// lock and mu; reading takes either, so homes deliver without contending.
type group[M Member] struct {
	mu    sync.Mutex
	seats []*Seat[M]
	topic *topic[M]
	home  int
}

// Seat is one member's subscription to one topic or pattern.
type Seat[M Member] struct {
	Member M
	// Flags is the member's options and state. It may change only while the seat is reserved.
	Flags Flags

	place  int32 // the index in group.seats
	group  *group[M]
	joined uint64 // the stripe's clock when the seat was taken, or notYet
}

// Flags is bits whose meaning the table does not know.
type Flags uint32

const notYet = math.MaxUint64

// Reserved reports whether the seat has yet to be taken. Only the member may ask.
func (s *Seat[M]) Reserved() bool { return s.joined == notYet }

// Name returns the topic or pattern that is subscribed to.
func (s *Seat[M]) Name() Name { return s.group.topic.name() }

// Filtered is as Audience.Filtered. Unlike Flags, any goroutine may ask at any time.
func (s *Seat[M]) Filtered() bool { return s.group.topic.filtered }

func (tp *topic[M]) name() Name { return Name{Text: tp.text, Pattern: tp.pattern} }

func (tp *topic[M]) size() int { return tp.counts.Total() }

func (tp *topic[M]) groupAt(home int) *group[M] {
	i, found := slices.BinarySearchFunc(tp.groups, home, func(g *group[M], home int) int { return g.home - home })
	if !found {
		tp.groups = slices.Insert(tp.groups, i, &group[M]{topic: tp, home: home})
	}
	return tp.groups[i]
}

func (tp *topic[M]) add(m M, flags Flags) *Seat[M] {
	g := tp.groupAt(m.Home())
	seat := &Seat[M]{Member: m, Flags: flags, group: g, joined: notYet, place: int32(len(g.seats))}
	g.mu.Lock()
	g.seats = append(g.seats, seat)
	g.mu.Unlock()
	return seat
}

func (tp *topic[M]) take(seat *Seat[M], now uint64) {
	seat.group.mu.Lock()
	seat.joined = now
	seat.group.mu.Unlock()

	m := seat.Member
	tp.counts[m.Class()]++
	if tp.index != nil {
		tp.index[m.ID()] = m
		tp.peak = max(tp.peak, tp.size())
	}
}

func (tp *topic[M]) remove(seat *Seat[M]) {
	g := seat.group
	g.mu.Lock()
	last := len(g.seats) - 1
	g.seats[seat.place], g.seats[last].place = g.seats[last], seat.place
	g.seats[last] = nil
	g.seats = g.seats[:last]
	if cap(g.seats) > indexFrom && last < cap(g.seats)/4 {
		g.seats = append([]*Seat[M](nil), g.seats...)
	}
	g.mu.Unlock()
	if last == 0 {
		tp.groups = slices.DeleteFunc(tp.groups, func(other *group[M]) bool { return other == g })
	}
	if seat.Reserved() {
		return
	}
	tp.counts[seat.Member.Class()]--
	delete(tp.index, seat.Member.ID())
	if tp.index != nil && tp.size() < tp.peak/4 {
		tp.index = nil // a map never shrinks, so the next Find builds a smaller one
	}
}

func (tp *topic[M]) members(yield func(uint64, M) bool) {
	for _, g := range tp.groups {
		for _, seat := range g.seats {
			if !seat.Reserved() && !yield(seat.Member.ID(), seat.Member) {
				return
			}
		}
	}
}

func (tp *topic[M]) needsIndex() bool { return tp.index == nil && tp.size() >= indexFrom }

// find may be called on a nil topic.
func (tp *topic[M]) find(id uint64) (m M, ok bool) {
	if tp == nil {
		return m, false
	}
	if tp.index != nil {
		m, ok = tp.index[id]
		return m, ok
	}
	for other, member := range tp.members {
		if other == id {
			return member, true
		}
	}
	return m, false
}

func (tp *topic[M]) appendAudience(dst []Audience[M], now uint64) []Audience[M] {
	for _, g := range tp.groups {
		dst = append(dst, Audience[M]{group: g, until: now, home: int32(g.home), size: int32(len(g.seats))})
	}
	return dst
}

// Audience is a topic's members at one home at one moment. Whoever joins later
// is not in it, however late it is used; whoever has left by then is not either.
type Audience[M Member] struct {
	group      *group[M]
	until      uint64
	home, size int32
}

// Filtered reports whether the audience is of a table that NewFilteredTable made.
func (a Audience[M]) Filtered() bool { return a.group.topic.filtered }

// Home returns the members' home.
func (a Audience[M]) Home() int { return int(a.home) }

// Size returns the most members that the audience can have.
func (a Audience[M]) Size() int { return int(a.size) }

// Before narrows the audience to those who joined before seat, which is in the
// same topic.
func (a Audience[M]) Before(seat *Seat[M]) Audience[M] {
	a.until = seat.joined - 1
	return a
}

// Each calls visit for each seat. The group is locked meanwhile, so visit
// must not block or use the table.
func (a Audience[M]) Each(visit func(*Seat[M])) {
	a.group.mu.Lock()
	defer a.group.mu.Unlock()
	for _, seat := range a.group.seats {
		if seat.joined <= a.until {
			visit(seat)
		}
	}
}
