package rules

import (
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// AnyWildcards reports whether one of this node's rules turns wildcards on.
func (s *Set) AnyWildcards() bool {
	return slices.ContainsFunc(s.policies[0].Rules, func(t config.Topic) bool { return value(t.Wildcards) })
}

// WildcardGlobs returns the globs of the rules that give wildcards to the topics that a valid pattern matches. There are
// none if no such topic can have wildcards.
func (s *Set) WildcardGlobs(pattern string) (globs []string) {
	var earlier []string // the globs that have decided the key for their topics
	for _, t := range s.policies[0].Rules {
		if t.Wildcards == nil || !glob.Overlap(t.Match, pattern) {
			continue
		}
		hidden := slices.ContainsFunc(earlier, func(match string) bool { return glob.Covers(match, t.Match) })
		if *t.Wildcards && !hidden {
			globs = append(globs, t.Match)
		}
		if glob.Covers(t.Match, pattern) {
			break
		}
		earlier = append(earlier, t.Match)
	}
	return globs
}
