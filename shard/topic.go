package shard

import (
	"slices"
	"sync"
)

// indexFrom is the size from which a topic finds members by map, not by search.
const indexFrom = 16

// topic is guarded by its stripe's lock.
type topic[M Member] struct {
	text    string
	pattern bool
	groups  []*group[M]  // none is empty
	index   map[uint64]M // nil until the first Find in a large topic
	counts  Counts
	peak    int // the largest size that index has had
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
	member M
	group  *group[M]
	joined uint64 // the stripe's clock at the time of joining
	place  int    // the index in group.seats
}

// Name returns the topic or pattern that is subscribed to.
func (s *Seat[M]) Name() Name { return s.group.topic.name() }

func (tp *topic[M]) name() Name { return Name{Text: tp.text, Pattern: tp.pattern} }

func (tp *topic[M]) size() int { return tp.counts.Total() }

func (tp *topic[M]) groupAt(home int) *group[M] {
	for _, g := range tp.groups {
		if g.home == home {
			return g
		}
	}
	g := &group[M]{topic: tp, home: home}
	tp.groups = append(tp.groups, g)
	return g
}

func (tp *topic[M]) add(m M, now uint64) *Seat[M] {
	g := tp.groupAt(m.Home())
	seat := &Seat[M]{member: m, group: g, joined: now, place: len(g.seats)}
	g.mu.Lock()
	g.seats = append(g.seats, seat)
	g.mu.Unlock()

	tp.counts[m.Class()]++
	if tp.index != nil {
		tp.index[m.ID()] = m
		tp.peak = max(tp.peak, tp.size())
	}
	return seat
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

	tp.counts[seat.member.Class()]--
	delete(tp.index, seat.member.ID())
	if tp.index != nil && tp.size() < tp.peak/4 {
		tp.index = nil // a map never shrinks, so the next Find builds a smaller one
	}
}

func (tp *topic[M]) members(yield func(uint64, M) bool) {
	for _, g := range tp.groups {
		for _, seat := range g.seats {
			if !yield(seat.member.ID(), seat.member) {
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
		dst = append(dst, Audience[M]{group: g, until: now})
	}
	return dst
}

// Audience is a topic's members at one home at one moment. Whoever joins later
// is not in it, however late it is used; whoever has left by then is not either.
type Audience[M Member] struct {
	group *group[M]
	until uint64
}

// Home returns the members' home.
func (a Audience[M]) Home() int { return a.group.home }

// Before narrows the audience to those who joined before seat, which is in the
// same topic.
func (a Audience[M]) Before(seat *Seat[M]) Audience[M] {
	return Audience[M]{group: a.group, until: seat.joined - 1}
}

// Each calls visit for each member. The group is locked meanwhile, so visit
// must not block or use the table.
func (a Audience[M]) Each(visit func(M)) {
	a.group.mu.Lock()
	defer a.group.mu.Unlock()
	for _, seat := range a.group.seats {
		if seat.joined <= a.until {
			visit(seat.member)
		}
	}
}
