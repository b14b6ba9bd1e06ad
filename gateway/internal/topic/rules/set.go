package rules

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/shard/glob"
)

const (
	// fewPatterns is how many are tried one by one. The index is faster for more.
	fewPatterns = 4
	// maxCombinations bounds the Rules that a Set remembers. For works out any further one each time.
	maxCombinations = 1 << 16
)

// Set is the rules of all topics: one node's Policy, raised to the most that other nodes ask for. It never changes.
type Set struct {
	policies []Policy // this node's first
	patterns []string // each once
	uses     [][]use  // by pattern
	index    glob.Index[int]

	pools    []Pool
	stored   []string
	presence bool
	latest   bool

	unmatched    combination
	mu           sync.Mutex // for adding a combination
	combinations int
}

// use is a rule that has a certain pattern.
type use struct{ policy, rule int }

// combination is the Rule of the topics that match certain patterns and no others.
type combination struct {
	rule Rule
	next atomic.Pointer[map[int]*combination] // by one more pattern; replaced, never changed
}

// New returns the rules of a node that asks for own, among nodes that ask for others.
func New(own Policy, others ...Policy) *Set {
	s := &Set{policies: append([]Policy{own}, others...)}
	numbers := map[string]int{}
	for i, p := range s.policies {
		for j, t := range p.Rules {
			n, known := numbers[t.Match]
			if !known {
				n = len(s.patterns)
				numbers[t.Match] = n
				s.patterns, s.uses = append(s.patterns, t.Match), append(s.uses, nil)
				_ = s.index.Add(t.Match, n) // a Policy's patterns have been checked
			}
			s.uses[n] = append(s.uses[n], use{i, j})
			s.presence = s.presence || value(t.Presence)
			s.latest = s.latest || i == 0 && value(t.Latest)
			if value(t.History) || value(t.Latest) {
				s.stored = append(s.stored, t.Match)
			}
		}
		s.addPools(p.pools())
	}
	slices.Sort(s.stored)
	s.stored = slices.Compact(s.stored)
	s.unmatched.rule = s.resolve(nil)
	return s
}

func (s *Set) addPools(pools []Pool) {
	for _, p := range pools {
		if i := s.poolIndex(p.Name); i >= 0 {
			s.pools[i].MaxBytes = max(s.pools[i].MaxBytes, p.MaxBytes)
		} else {
			s.pools = append(s.pools, p)
		}
	}
}

func (s *Set) poolIndex(name string) int {
	return slices.IndexFunc(s.pools, func(p Pool) bool { return p.Name == name })
}

// For returns what applies to a topic. It does not keep topic, and allocates only for the first topic of a kind.
func (s *Set) For(topic string) *Rule {
	if len(s.patterns) == 0 {
		return &s.unmatched.rule
	}
	return s.match(topic)
}

func (s *Set) match(topic string) *Rule {
	matched := make([]int, 0, 16)
	if len(s.patterns) <= fewPatterns {
		for i, pattern := range s.patterns {
			if glob.Match(pattern, topic) {
				matched = append(matched, i)
			}
		}
	} else {
		s.index.Each(topic, func(i int) { matched = append(matched, i) })
		slices.Sort(matched)
	}
	c := &s.unmatched
	for i, pattern := range matched {
		next := value(c.next.Load())[pattern]
		if next == nil {
			next = s.combine(c, matched[:i+1])
		}
		c = next
	}
	return &c.rule
}

// combine returns the combination of the patterns. That of all but the last is parent.
func (s *Set) combine(parent *combination, patterns []int) *combination {
	c := &combination{rule: s.resolve(patterns)}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.combinations < maxCombinations {
		s.combinations++
		next := map[int]*combination{patterns[len(patterns)-1]: c}
		maps.Copy(next, value(parent.next.Load()))
		parent.next.Store(&next)
	}
	return c
}

// resolve works out the Rule of a topic that matches the patterns.
func (s *Set) resolve(patterns []int) Rule {
	matching := make([][]int, len(s.policies))
	for _, pattern := range patterns {
		for _, u := range s.uses[pattern] {
			matching[u.policy] = append(matching[u.policy], u.rule)
		}
	}
	var r Rule
	for i := range s.policies {
		asked := s.policies[i].resolve(matching[i])
		asked.Pool = s.pools[s.poolIndex(asked.Pool.Name)]
		if i == 0 {
			r = asked
		} else {
			r.raise(asked)
		}
	}
	return r
}

// AnyStored reports whether a rule or a flag asks for a topic to be stored.
func (s *Set) AnyStored() bool { return len(s.stored) > 0 }

// AnyLatest reports whether one of this node's rules asks for latest.
func (s *Set) AnyLatest() bool { return s.latest }

// MayStore reports whether a pattern may match a topic that is stored.
func (s *Set) MayStore(pattern string) bool {
	return slices.ContainsFunc(s.stored, func(stored string) bool { return glob.Overlap(stored, pattern) })
}

// AnyPresence reports whether a rule or a flag asks for presence.
func (s *Set) AnyPresence() bool { return s.presence }

// Pools returns all pools, the flag's first. The caller must not change them.
func (s *Set) Pools() []Pool { return s.pools }

// StoredPatterns returns globs that cover every stored topic, and may cover others. The caller must not change them.
func (s *Set) StoredPatterns() []string { return s.stored }
