package rules

import (
	"slices"

	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// Selection is the topics that any of its lists takes. In a list, the first clause that matches decides.
type Selection [][]Clause

// Clause takes or leaves the topics that match a pattern.
type Clause struct {
	Pattern string `json:"match"`
	Takes   bool   `json:"takes,omitzero"`
}

// Stored returns the topics that p stores.
func (p Policy) Stored() Selection {
	var history, latest []Clause
	for _, t := range p.Rules {
		if t.History != nil {
			history = append(history, Clause{t.Match, *t.History})
		}
		if t.Latest != nil {
			latest = append(latest, Clause{t.Match, *t.Latest})
		}
	}
	return Selection{history, latest}
}

// Has reports whether topic is selected.
func (s Selection) Has(topic string) bool {
	return slices.ContainsFunc(s, func(list []Clause) bool {
		i := slices.IndexFunc(list, func(c Clause) bool { return glob.Match(c.Pattern, topic) })
		return i >= 0 && list[i].Takes
	})
}

// Covers reports whether s is sure to have every topic that pattern matches.
func (s Selection) Covers(pattern string) bool { return len(s.lacks(pattern, nil)) == 0 }

// Beyond returns globs that cover the topics which s has and other lacks. They may cover more.
func (s Selection) Beyond(other Selection) (patterns []string) {
	for _, list := range s {
		var left []string
		for _, c := range list {
			if !c.Takes {
				left = append(left, c.Pattern)
			} else if !anyCovers(left, c.Pattern) {
				patterns = append(patterns, other.lacks(c.Pattern, left)...)
			}
		}
	}
	slices.Sort(patterns)
	return slices.Compact(patterns)
}

// lacks returns globs that cover the topics which match pattern and none of ignored, and which s lacks.
func (s Selection) lacks(pattern string, ignored []string) []string {
	fewest := []string{pattern}
	for _, list := range s {
		var holes []string
		for _, c := range list {
			if c.Takes && glob.Covers(c.Pattern, pattern) {
				fewest = holes
				break
			}
			if !c.Takes && !anyCovers(ignored, c.Pattern) {
				holes = append(holes, Common([]string{c.Pattern}, []string{pattern})...)
			}
		}
		if len(fewest) == 0 {
			break
		}
	}
	return fewest
}

func anyCovers(patterns []string, pattern string) bool {
	return slices.ContainsFunc(patterns, func(wide string) bool { return glob.Covers(wide, pattern) })
}

// Common returns globs that cover the topics which match both one of a and one of b. They may cover more.
func Common(a, b []string) (patterns []string) {
	for _, x := range a {
		for _, y := range b {
			if glob.Covers(x, y) {
				patterns = append(patterns, y)
			} else if glob.Overlap(x, y) {
				patterns = append(patterns, x)
			}
		}
	}
	slices.Sort(patterns)
	return slices.Compact(patterns)
}
