package revocations

import (
	"context"
	"maps"
	"slices"
)

// repairRounds is enough to complete the copy, clear the main stream, fill it, copy the new records, and find the two alike.
const repairRounds = 5

// survey is what the two streams hold.
type survey struct {
	main, copy contents
	// entries has each user's latest entry, from wherever it is.
	entries map[string]entry
}

// merge sets entries from the streams, and from those that a node remembers.
func (s *survey) merge(remembered map[string]entry) {
	s.entries = map[string]entry{}
	maps.Copy(s.entries, s.main.entries)
	for _, others := range []map[string]entry{s.copy.entries, remembered} {
		for user, e := range others {
			if s.entries[user].precedes(e) {
				s.entries[user] = e
			}
		}
	}
}

// lacking returns the writes that would give a stream the latest entries.
func (s *survey) lacking(c contents) (due []replacement) {
	for user, e := range s.entries {
		if old := c.entries[user]; !old.is(e) {
			due = append(due, replacement{old, e})
		}
	}
	return due
}

func (p *pair) survey(ctx context.Context, remembered map[string]entry) (s survey, err error) {
	s.copy, err = p.copy.read(ctx)
	if err != nil {
		return survey{}, err
	}
	s.main, err = p.main.read(ctx)
	if err != nil {
		return survey{}, err
	}
	s.merge(nil)
	if len(s.lacking(s.main)) > 0 { // an entry that was removed between the reads looks lost, but has left the copy too
		again, err := p.copy.read(ctx)
		if err != nil {
			return survey{}, err
		}
		maps.DeleteFunc(s.copy.entries, func(user string, _ entry) bool { return again.entries[user].User == "" })
	}
	s.merge(remembered)
	return s, nil
}

// repair gives each stream what it lacks of the other, and of the remembered entries. Any number of nodes may do so at
// once. It returns the last survey that it could make, also with an error.
func (p *pair) repair(ctx context.Context, remembered map[string]entry) (last survey, err error) {
	p.repairing.Lock()
	defer p.repairing.Unlock()
	for range repairRounds {
		s, err := p.survey(ctx, remembered)
		if err != nil {
			return last, err
		}
		last = s
		changed, err := p.mend(ctx, s)
		if err != nil || !changed {
			return last, err
		}
	}
	return last, nil
}

func (s *survey) beyondRepair() bool { return s.main.damage != nil && s.copy.damage != nil }

// mend takes one step of a repair. It clears a damaged stream only once the other has every entry. It leaves the
// filling to the next step, whose survey has what was changed meanwhile.
func (p *pair) mend(ctx context.Context, s survey) (changed bool, err error) {
	if s.beyondRepair() {
		return false, beyondRepair(s.main.damage)
	}
	lost, uncopied := s.lacking(s.main), s.lacking(s.copy)
	switch {
	case s.main.damage == nil && len(lost) > 0:
		if slices.ContainsFunc(lost, func(r replacement) bool { return r.with.active(s.main.readAt) }) {
			p.store.Logger.Error("the store has lost revocations; storing them again", "stream", p.main.Name, "records", len(lost))
			p.store.Observer.Lost(mainKind)
		}
		return true, p.main.replaceMany(ctx, lost)
	case s.copy.damage == nil && len(uncopied) > 0:
		return true, p.copy.replaceMany(ctx, uncopied)
	case s.main.damage != nil:
		return true, p.main.clear(ctx, s.main.damage)
	case s.copy.damage != nil:
		return true, p.copy.clear(ctx, s.copy.damage)
	}
	return false, nil
}
