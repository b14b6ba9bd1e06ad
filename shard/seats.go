package shard

import (
	"maps"
	"slices"
)

// searchUpTo is the most seats that a Seats keeps without a map.
const searchUpTo = 8

// Seats is one member's seats, by name. Most members have one or two, which
// cost no map. Its owner does the locking.
type Seats[M Member] struct {
	few  []*Seat[M]
	many map[Name]*Seat[M]
}

// Len returns the number of seats.
func (s *Seats[M]) Len() int { return len(s.few) + len(s.many) }

// Get returns the seat in name, or nil.
func (s *Seats[M]) Get(name Name) *Seat[M] {
	for _, seat := range s.few {
		if seat.Name() == name {
			return seat
		}
	}
	return s.many[name]
}

// Add records a seat whose name is not there yet.
func (s *Seats[M]) Add(seat *Seat[M]) {
	if len(s.few) < searchUpTo {
		s.few = append(s.few, seat)
		return
	}
	if s.many == nil {
		s.many = make(map[Name]*Seat[M])
	}
	s.many[seat.Name()] = seat
}

// Remove forgets a seat.
func (s *Seats[M]) Remove(seat *Seat[M]) {
	if i := slices.Index(s.few, seat); i >= 0 {
		s.few = slices.Delete(s.few, i, i+1)
	} else if delete(s.many, seat.Name()); len(s.many) == 0 {
		s.many = nil
	}
}

// Clear forgets all seats and returns them.
func (s *Seats[M]) Clear() []*Seat[M] {
	all := slices.AppendSeq(s.few, maps.Values(s.many))
	*s = Seats[M]{}
	return all
}
