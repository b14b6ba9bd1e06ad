package shard

import (
	"maps"
	"slices"
)

// searchUpTo is how many seats beyond the first a Seats keeps without a map.
const searchUpTo = 8

// Seats is one member's subscriptions, by name. Most members have just one, which
// costs no allocation. Its owner does the locking.
type Seats[M Member] struct {
	one  *Seat[M]
	more *moreSeats[M]
}

type moreSeats[M Member] struct {
	few  []*Seat[M]
	many map[Name]*Seat[M]
}

// Len returns the number of seats.
func (s *Seats[M]) Len() (n int) {
	if s.one != nil {
		n = 1
	}
	if s.more != nil {
		n += len(s.more.few) + len(s.more.many)
	}
	return n
}

// Get returns the seat in name, or nil.
func (s *Seats[M]) Get(name Name) *Seat[M] {
	if s.one != nil && s.one.Name() == name {
		return s.one
	}
	if s.more == nil {
		return nil
	}
	for _, seat := range s.more.few {
		if seat.Name() == name {
			return seat
		}
	}
	return s.more.many[name]
}

// Add records a seat whose name is not there yet.
func (s *Seats[M]) Add(seat *Seat[M]) {
	switch more := s.more; {
	case s.one == nil:
		s.one = seat
	case more == nil:
		s.more = &moreSeats[M]{few: []*Seat[M]{seat}}
	case len(more.few) < searchUpTo:
		more.few = append(more.few, seat)
	case more.many == nil:
		more.many = map[Name]*Seat[M]{seat.Name(): seat}
	default:
		more.many[seat.Name()] = seat
	}
}

// Remove forgets one of the seats.
func (s *Seats[M]) Remove(seat *Seat[M]) {
	if s.one == seat {
		s.one = nil
		return
	}
	more := s.more
	more.few = slices.DeleteFunc(more.few, func(other *Seat[M]) bool { return other == seat })
	delete(more.many, seat.Name())
	if len(more.few)+len(more.many) == 0 {
		s.more = nil
	}
}

// All yields each seat, in no particular order.
func (s *Seats[M]) All(yield func(*Seat[M]) bool) {
	if s.one != nil && !yield(s.one) || s.more == nil {
		return
	}
	for _, seat := range s.more.few {
		if !yield(seat) {
			return
		}
	}
	maps.Values(s.more.many)(yield)
}
