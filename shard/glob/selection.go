package glob

import "slices"

// Selection is the names that any of its lists takes. In a list, the first clause that matches decides.
type Selection [][]Clause

// Clause takes or leaves the names that match a pattern.
type Clause struct {
	Pattern string `json:"p"`
	Takes   bool   `json:"t,omitzero"`
}

// Has reports whether name is selected.
func (s Selection) Has(name string) bool {
	return slices.ContainsFunc(s, func(list []Clause) bool {
		i := slices.IndexFunc(list, func(c Clause) bool { return Match(c.Pattern, name) })
		return i >= 0 && list[i].Takes
	})
}

// Covers reports whether s is sure to have every name that pattern matches.
func (s Selection) Covers(pattern string) bool { return len(s.lacks(pattern, nil)) == 0 }

// Within returns a selection that has the same of pattern's names as s, without the clauses that match none of them.
func (s Selection) Within(pattern string) (part Selection) {
	for _, list := range s {
		list = slices.DeleteFunc(slices.Clone(list), func(c Clause) bool { return !Overlap(c.Pattern, pattern) })
		if len(list) > 0 && !slices.ContainsFunc(part, func(other []Clause) bool { return slices.Equal(list, other) }) {
			part = append(part, list)
		}
	}
	return part
}

// Beyond returns globs that cover the names which s has and other lacks. They may cover more.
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

// lacks returns globs that cover the names which match pattern and none of ignored, and which s lacks.
func (s Selection) lacks(pattern string, ignored []string) []string {
	fewest := []string{pattern}
	for _, list := range s {
		var holes []string
		for _, c := range list {
			if c.Takes && Covers(c.Pattern, pattern) {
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
	return slices.ContainsFunc(patterns, func(wide string) bool { return Covers(wide, pattern) })
}

// Common returns globs that cover the names which match both one of a and one of b. They may cover more.
func Common(a, b []string) (patterns []string) {
	for _, x := range a {
		for _, y := range b {
			if Covers(x, y) {
				patterns = append(patterns, y)
			} else if Overlap(x, y) {
				patterns = append(patterns, x)
			}
		}
	}
	slices.Sort(patterns)
	return slices.Compact(patterns)
}
