package glob

import "strings"

// terminator ends each pattern of a List. The byte never occurs in UTF-8.
const terminator = "\xff"

// List is a fixed list of patterns in one allocation. The zero List matches
// nothing. It is safe for concurrent use, and equal lists compare equal.
type List struct {
	patterns string
}

// NewList checks each of patterns and returns their list.
func NewList(patterns []string) (List, error) {
	for _, pattern := range patterns {
		if err := Check(pattern); err != nil {
			return List{}, err
		}
	}
	if len(patterns) == 0 {
		return List{}, nil
	}
	return List{strings.Join(patterns, terminator) + terminator}, nil
}

// Empty reports whether the list has no pattern.
func (l List) Empty() bool { return l.patterns == "" }

// Match reports whether any of the patterns matches all of name.
func (l List) Match(name string) bool {
	for rest := l.patterns; rest != ""; {
		var pattern string
		pattern, rest, _ = strings.Cut(rest, terminator)
		if Match(pattern, name) {
			return true
		}
	}
	return false
}
