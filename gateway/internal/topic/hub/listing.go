package hub

import (
	"slices"
	"strings"
)

// listing is the topics of a pattern whose current values have no slot yet. values.mu guards it.
type listing struct {
	sub     *subscription
	pattern string // as in a valueKey
	// A new subscription leaves out the topics that the client gets in the same envelope already, by name or
	// through one of the earlier patterns.
	leavesOut bool
	earlier   []*subscription

	seen   map[string]struct{} // a live publication has made these unnecessary; nil until the listing begins
	listed bool
	topics []string
}

// newListing is reserve for a pattern. The client's lock is held.
func (v *values) newListing(sub *subscription) *listing {
	l := &listing{sub: sub, pattern: v.hub.patternOf(sub), seen: make(map[string]struct{})}
	if l.pattern == "" {
		l.leavesOut, l.earlier = true, v.hub.plainPatterns(v.client)
	}
	s := v.lock()
	defer v.unlock()
	s.listings = append(s.listings, l)
	return l
}

// listAgain has all of a pattern's values read, when the earlier listings have ended.
func (v *values) listAgain(sub *subscription) {
	s := v.slots
	if !slices.ContainsFunc(s.listings, func(l *listing) bool { return l.sub == sub && l.seen == nil }) {
		s.listings = append(s.listings, &listing{sub: sub, pattern: v.hub.patternOf(sub)})
	}
}

// list asks the history for l's topics.
func (v *values) list(l *listing) {
	h, c := v.hub, v.client
	unwanted := func(topic string) bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return !h.reaches(l.sub, topic) || l.leavesOut && h.subscriptionTo(c, l.earlier, topic) != nil
	}
	h.latest.lists.read(l.sub.Name().Text, h.fetchTopics, func(topics []string, err error) {
		if slices.ContainsFunc(topics, unwanted) { // else the clients share the list
			topics = slices.Clone(slices.DeleteFunc(slices.Clone(topics), unwanted))
		}
		s := v.lock()
		defer v.unlock()
		if err == nil {
			l.topics, l.listed = topics, true
		} else if slices.Contains(s.listings, l) {
			v.failed(func() { v.list(l) })
		}
	})
}

// see keeps the listings from a topic whose value the client gets in another way.
func (s *slots) see(key valueKey) {
	for _, l := range s.listings {
		_, seen := l.seen[key.topic]
		if !seen && l.seen != nil && l.pattern == key.pattern && len(l.seen) < mostNames {
			l.seen[strings.Clone(key.topic)] = struct{}{}
		}
	}
}

// nextListed makes a slot for the first listing's next topic, or returns nil.
func (v *values) nextListed() *slot {
	s := v.slots
	for len(s.listings) > 0 {
		l := s.listings[0]
		if l.seen == nil {
			l.seen = make(map[string]struct{})
			v.list(l)
		}
		if !l.listed {
			return nil
		}
		if len(l.topics) == 0 {
			s.listings = slices.Delete(s.listings, 0, 1)
			continue
		}
		key := valueKey{l.pattern, l.topics[0]}
		l.topics = l.topics[1:]
		if _, seen := l.seen[key.topic]; !seen && s.byKey[key] == nil {
			s.byKey[key] = &slot{key: key, sub: l.sub, read: true}
			return s.byKey[key]
		}
	}
	return nil
}
