// Package glob matches whole names against Redis-style patterns: * for any
// run of characters, ? for one, [a-z] and [^a] for classes, and a backslash to
// take the next character literally. A character is a Unicode code point.
package glob

import (
	"fmt"
	"slices"
	"unicode/utf8"
)

// Pattern is a compiled glob. It is safe for concurrent use.
type Pattern struct {
	steps []step
}

// step is a star, or a test of one character.
type step struct {
	star    bool
	negated bool
	spans   []span
}

type span struct{ low, high rune }

func (s *step) accepts(r rune) bool {
	return s.negated != slices.ContainsFunc(s.spans, func(sp span) bool { return sp.low <= r && r <= sp.high })
}

// Compile parses a pattern. An unclosed class is an error.
func Compile(source string) (*Pattern, error) {
	if !utf8.ValidString(source) {
		return nil, fmt.Errorf("pattern %q is not valid UTF-8", source)
	}
	p := new(Pattern)
	for rest := []rune(source); len(rest) > 0; {
		var s step
		switch rest[0] {
		case '*':
			s.star, rest = true, rest[1:]
		case '?':
			s.negated, rest = true, rest[1:]
		case '[':
			var closed bool
			if s, rest, closed = class(rest[1:]); !closed {
				return nil, fmt.Errorf("pattern %q has a [ that is never closed", source)
			}
		default:
			var r rune
			r, rest = literal(rest)
			s.spans = []span{{r, r}}
		}
		p.steps = append(p.steps, s)
	}
	return p, nil
}

// literal reads one character. A final backslash stands for itself, as in Redis.
func literal(in []rune) (r rune, rest []rune) {
	if in[0] == '\\' && len(in) > 1 {
		in = in[1:]
	}
	return in[0], in[1:]
}

func class(in []rune) (s step, rest []rune, closed bool) {
	if len(in) > 0 && in[0] == '^' {
		s.negated, in = true, in[1:]
	}
	for len(in) > 0 {
		if in[0] == ']' {
			return s, in[1:], true
		}
		var low rune
		low, in = literal(in)
		high := low
		if len(in) > 1 && in[0] == '-' && in[1] != ']' {
			high, in = literal(in[1:])
		}
		s.spans = append(s.spans, span{min(low, high), max(low, high)})
	}
	return s, nil, false
}

// Match reports whether the pattern matches all of name. Only the latest star
// is ever retried, so it takes at most len(pattern) × len(name) steps.
func (p *Pattern) Match(name string) bool {
	next, at := 0, 0
	afterStar, starEnd := -1, 0
	for at < len(name) {
		if next < len(p.steps) {
			s := &p.steps[next]
			if s.star {
				if next++; next == len(p.steps) {
					return true
				}
				afterStar, starEnd = next, at
				continue
			}
			if r, size := utf8.DecodeRuneInString(name[at:]); s.accepts(r) {
				next, at = next+1, at+size
				continue
			}
		}
		if afterStar < 0 {
			return false
		}
		_, size := utf8.DecodeRuneInString(name[starEnd:])
		starEnd += size
		next, at = afterStar, starEnd
	}
	return !slices.ContainsFunc(p.steps[next:], func(s step) bool { return !s.star })
}
