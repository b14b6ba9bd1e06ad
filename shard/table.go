// Package shard is the lock-striped table of topics and their members. It
// knows nothing of sockets or wire formats.
//
// A topic's members are grouped by home, which for the gateway is an event
// loop, so a publication is handed over once per home and not once per member.
// A Seat is one member's subscription to one topic or pattern.
// Everything here is safe for concurrent use, except a Seats.
package shard

import (
	"hash/maphash"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/signalbox-gateway/signalbox/shard/glob"
)

const stripeCount = 256

// Member is whatever subscribes.
type Member interface {
	// ID tells members apart.
	ID() uint64
	// Home numbers the group that the member belongs to.
	Home() int
	// Class says which of a topic's Counts includes the member.
	Class() int
}

// Counts is a topic's number of members, by Class.
type Counts [4]int32

// Total returns the number of members of all classes.
func (c Counts) Total() int { return int(c[0] + c[1] + c[2] + c[3]) }

// Name is a topic's name, or a glob over such names.
type Name struct {
	Text    string
	Pattern bool
}

// Table holds every topic and pattern that has a member.
type Table[M Member] struct {
	seed     maphash.Seed
	stripes  [stripeCount]stripe[M]
	patterns stripe[M]
	matcher  glob.Index[*topic[M]] // of patterns, and guarded by its lock
	onChange func(name Name, present bool)
	filtered bool
}

type stripe[M Member] struct {
	mu     sync.RWMutex
	topics map[string]*topic[M]
	peak   int
	clock  uint64       // counts joins
	size   atomic.Int64 // len(topics), readable without mu
	_      [8]byte      // fills the cache line
}

// NewTable returns an empty table. onChange is called, in order, when a name
// gets its first member and when it loses its last. It runs under a stripe's
// lock, so it must not block or use the table.
func NewTable[M Member](onChange func(name Name, present bool)) *Table[M] {
	return &Table[M]{seed: maphash.MakeSeed(), onChange: onChange}
}

// NewFilteredTable is NewTable for members that get only some of what their names match. Its seats and audiences say so.
func NewFilteredTable[M Member](onChange func(name Name, present bool)) *Table[M] {
	t := NewTable[M](onChange)
	t.filtered = true
	return t
}

func (t *Table[M]) stripeOf(name Name) *stripe[M] {
	if name.Pattern {
		return &t.patterns
	}
	return &t.stripes[maphash.String(t.seed, name.Text)%stripeCount]
}

// Reserve gives m a seat in name, where m must have none yet. The name is then present, but the seat is in no
// audience and no count until it is taken. Reserve fails only for a pattern that is not valid. name.Text is not kept.
func (t *Table[M]) Reserve(name Name, m M, flags Flags) (*Seat[M], error) {
	s := t.stripeOf(name)
	s.mu.Lock()
	defer s.mu.Unlock()
	tp, err := t.open(s, name)
	if err != nil {
		return nil, err
	}
	return tp.add(m, flags), nil
}

// open returns name's topic, which it makes if need be. s.mu is held.
func (t *Table[M]) open(s *stripe[M], name Name) (*topic[M], error) {
	if tp := s.topics[name.Text]; tp != nil {
		return tp, nil
	}
	tp := &topic[M]{text: strings.Clone(name.Text), pattern: name.Pattern, filtered: t.filtered}
	if name.Pattern {
		if err := t.matcher.Add(tp.text, tp); err != nil {
			return nil, err
		}
	}
	s.insert(tp)
	t.onChange(tp.name(), true)
	return tp, nil
}

// Hold keeps a valid pattern present, though it may have no member, until Release has been called as often.
func (t *Table[M]) Hold(pattern string) {
	s := &t.patterns
	s.mu.Lock()
	defer s.mu.Unlock()
	tp, _ := t.open(s, Name{Text: pattern, Pattern: true})
	tp.holds++
}

// Release undoes one Hold.
func (t *Table[M]) Release(pattern string) {
	s := &t.patterns
	s.mu.Lock()
	defer s.mu.Unlock()
	tp := s.topics[pattern]
	tp.holds--
	t.closeIfUnused(s, tp)
}

// Take puts a reserved seat in every later audience.
func (t *Table[M]) Take(seat *Seat[M]) {
	tp := seat.group.topic
	s := t.stripeOf(tp.name())
	s.mu.Lock()
	defer s.mu.Unlock()
	s.clock++
	tp.take(seat, s.clock)
}

// Leave ends a subscription, and frees the topic if it was the last.
func (t *Table[M]) Leave(seat *Seat[M]) {
	tp := seat.group.topic
	s := t.stripeOf(tp.name())
	s.mu.Lock()
	defer s.mu.Unlock()
	tp.remove(seat)
	t.closeIfUnused(s, tp)
}

func (t *Table[M]) closeIfUnused(s *stripe[M], tp *topic[M]) {
	if len(tp.groups) == 0 && tp.holds == 0 {
		s.delete(tp)
		if tp.pattern {
			t.matcher.Remove(tp.text)
		}
		t.onChange(tp.name(), false)
	}
}

func (s *stripe[M]) insert(tp *topic[M]) {
	if s.topics == nil {
		s.topics = make(map[string]*topic[M])
	}
	s.topics[tp.text] = tp
	s.peak = max(s.peak, len(s.topics))
	s.size.Add(1)
}

func (s *stripe[M]) delete(tp *topic[M]) {
	delete(s.topics, tp.text)
	s.size.Add(-1)
	// A Go map never gives memory back, so one that has mostly emptied is replaced.
	if s.peak > 32 && len(s.topics) < s.peak/4 {
		s.topics, s.peak = maps.Collect(maps.All(s.topics)), len(s.topics)
	}
}

// Audience appends the groups of the named topic, and returns its counts.
func (t *Table[M]) Audience(dst []Audience[M], name []byte) ([]Audience[M], Counts) {
	s := &t.stripes[maphash.Bytes(t.seed, name)%stripeCount]
	s.mu.RLock()
	defer s.mu.RUnlock()
	tp := s.topics[string(name)]
	if tp == nil {
		return dst, Counts{}
	}
	return tp.appendAudience(dst, s.clock), tp.counts
}

// PatternAudience appends the groups of every pattern that matches name.
func (t *Table[M]) PatternAudience(dst []Audience[M], name []byte) []Audience[M] {
	s := &t.patterns
	if s.size.Load() == 0 {
		return dst
	}
	text := unsafe.String(unsafe.SliceData(name), len(name)) // Each does not keep it
	s.mu.RLock()
	defer s.mu.RUnlock()
	t.matcher.Each(text, func(tp *topic[M]) { dst = tp.appendAudience(dst, s.clock) })
	return dst
}

// Concerns reports whether the named topic is present, or a pattern that matches it.
func (t *Table[M]) Concerns(name []byte) bool {
	s := &t.stripes[maphash.Bytes(t.seed, name)%stripeCount]
	s.mu.RLock()
	present := s.topics[string(name)] != nil
	s.mu.RUnlock()
	if present || t.patterns.size.Load() == 0 {
		return present
	}
	t.patterns.mu.RLock()
	defer t.patterns.mu.RUnlock()
	t.matcher.Each(unsafe.String(unsafe.SliceData(name), len(name)), func(*topic[M]) { present = true })
	return present
}

// Any reports whether match is true of a name that is present. match must not call the table.
func (t *Table[M]) Any(match func(Name) bool) bool {
	has := func(s *stripe[M]) bool {
		s.mu.RLock()
		defer s.mu.RUnlock()
		for _, tp := range s.topics {
			if match(tp.name()) {
				return true
			}
		}
		return false
	}
	for i := range t.stripes {
		if has(&t.stripes[i]) {
			return true
		}
	}
	return has(&t.patterns)
}

// Find returns the member of the named topic that has the given id.
func (t *Table[M]) Find(name []byte, id uint64) (m M, ok bool) {
	s := &t.stripes[maphash.Bytes(t.seed, name)%stripeCount]
	s.mu.RLock()
	tp := s.topics[string(name)]
	if tp == nil || !tp.needsIndex() {
		defer s.mu.RUnlock()
		return tp.find(id)
	}
	s.mu.RUnlock()

	// Most topics are never searched, so only the first search pays for an index.
	s.mu.Lock()
	defer s.mu.Unlock()
	tp = s.topics[string(name)]
	if tp != nil && tp.needsIndex() {
		tp.index, tp.peak = maps.Collect(tp.members), tp.size()
	}
	return tp.find(id)
}

// Size returns the number of topics and of patterns.
func (t *Table[M]) Size() (topics, patterns int) {
	for i := range t.stripes {
		topics += int(t.stripes[i].size.Load())
	}
	return topics, int(t.patterns.size.Load())
}

// Patterns returns the number of patterns, and takes no lock.
func (t *Table[M]) Patterns() int { return int(t.patterns.size.Load()) }

// AudienceOf returns the groups of one topic or one pattern. A name with any seat, taken or not, has some.
func (t *Table[M]) AudienceOf(name Name) []Audience[M] {
	s := t.stripeOf(name)
	s.mu.RLock()
	defer s.mu.RUnlock()
	if tp := s.topics[name.Text]; tp != nil {
		return tp.appendAudience(nil, s.clock)
	}
	return nil
}
