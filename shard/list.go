package shard

import (
	"cmp"
	"hash/maphash"
	"slices"
)

// Summary describes one topic.
type Summary struct {
	Name   string
	Counts Counts
}

// Names returns every topic and pattern. Names that come or go meanwhile may
// or may not be among them.
func (t *Table[M]) Names() []Name {
	var names []Name
	note := func(tp *topic[M]) { names = append(names, tp.name()) }
	for i := range t.stripes {
		t.stripes[i].each(note)
	}
	t.patterns.each(note)
	return names
}

// Page returns up to limit topics that follow the topic after, or the first
// ones if after is nil. Topics are ordered by stripe and then by name: stable
// for the table's life, and a page costs a stripe or so, not the whole table.
func (t *Table[M]) Page(after *string, limit int) []Summary {
	first := 0
	if after != nil {
		first = int(maphash.String(t.seed, *after) % stripeCount)
	}
	var page []Summary
	for i := first; i < stripeCount && len(page) < limit; i++ {
		start := len(page)
		t.stripes[i].each(func(tp *topic[M]) {
			if tp.size() > 0 && (i > first || after == nil || tp.text > *after) {
				page = append(page, Summary{Name: tp.text, Counts: tp.counts})
			}
		})
		slices.SortFunc(page[start:], func(a, b Summary) int { return cmp.Compare(a.Name, b.Name) })
	}
	return page[:min(len(page), limit)]
}

func (s *stripe[M]) each(visit func(*topic[M])) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, tp := range s.topics {
		visit(tp)
	}
}
