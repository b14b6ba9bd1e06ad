// Package glob matches whole names against Redis-style patterns: * for any
// run of characters, ? for one, [a-z] and [^a] for classes, and a backslash to
// take the next character literally. A character is a Unicode code point.
//
// Match and List work straight from a pattern's text, so keeping one costs no more
// memory than the text does. An Index compiles its patterns, to match many at once.
package glob

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// Check returns an error if pattern is not UTF-8 or has an unclosed class.
func Check(pattern string) error {
	if !utf8.ValidString(pattern) {
		return fmt.Errorf("pattern %q is not valid UTF-8", pattern)
	}
	for rest := pattern; rest != ""; {
		if rest[0] != '[' {
			_, rest = literal(rest)
			continue
		}
		var closed bool
		_, rest, closed = class(rest[1:], 0)
		if !closed {
			return fmt.Errorf("pattern %q has a [ that is never closed", pattern)
		}
	}
	return nil
}

var quoter = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`)

// Quote returns the pattern that matches text and nothing else.
func Quote(text string) string { return quoter.Replace(text) }

// Match reports whether pattern matches all of name. A pattern with an unclosed
// class matches nothing. Only the latest star is ever retried, so it takes at
// most len(pattern) × len(name) steps.
func Match(pattern, name string) bool {
	// A mismatch goes back to the latest star and lets it take one more character.
	var afterStar, starEnd string
	for {
		n := commonPlainPrefix(pattern, name)
		pattern, name = pattern[n:], name[n:]
		if name == "" {
			return strings.TrimLeft(pattern, "*") == ""
		}
		if pattern != "" && pattern[0] == '*' {
			pattern = pattern[1:]
			if pattern == "" {
				return true
			}
			afterStar, starEnd = pattern, name
			continue
		}
		if pattern != "" && !plain[pattern[0]] {
			r, size := utf8.DecodeRuneInString(name)
			if rest, ok := step(pattern, r); ok {
				pattern, name = rest, name[size:]
				continue
			}
		}
		if afterStar == "" {
			return false
		}
		_, size := utf8.DecodeRuneInString(starEnd)
		starEnd = starEnd[size:]
		if plain[afterStar[0]] {
			// The star can only end where the byte that follows it occurs.
			next := strings.IndexByte(starEnd, afterStar[0])
			if next < 0 {
				return false
			}
			starEnd = starEnd[next:]
		}
		pattern, name = afterStar, starEnd
	}
}

// plain marks the bytes of a pattern that are a whole character and match only themselves.
var plain = func() (plain [256]bool) {
	for c := range rune(utf8.RuneSelf) {
		plain[c] = !strings.ContainsRune(`*?[\`, c)
	}
	return plain
}()

// commonPlainPrefix returns the number of plain bytes that both texts start with.
func commonPlainPrefix(pattern, name string) (n int) {
	for n < len(pattern) && n < len(name) && pattern[n] == name[n] && plain[pattern[n]] {
		n++
	}
	return n
}

// step tests r against the first element of pattern, which has one, and not a star.
func step(pattern string, r rune) (rest string, ok bool) {
	switch pattern[0] {
	case '?':
		return pattern[1:], true
	case '[':
		accepts, rest, closed := class(pattern[1:], r)
		return rest, accepts && closed
	}
	want, rest := literal(pattern)
	return rest, r == want
}

// literal reads one character. A final backslash stands for itself, as in Redis.
func literal(in string) (r rune, rest string) {
	if in[0] == '\\' && len(in) > 1 {
		in = in[1:]
	}
	r, size := utf8.DecodeRuneInString(in)
	return r, in[size:]
}

// class reads a class from after its opening bracket, and tests r against it.
func class(in string, r rune) (accepts bool, rest string, closed bool) {
	in, negated := strings.CutPrefix(in, "^")
	listed := false
	for in != "" {
		if in[0] == ']' {
			return listed != negated, in[1:], true
		}
		var low, high rune
		low, high, in = classRange(in)
		listed = listed || low <= r && r <= high
	}
	return false, "", false
}

// classRange reads one character of a class, or one range in either order.
func classRange(in string) (low, high rune, rest string) {
	low, in = literal(in)
	high = low
	if len(in) > 1 && in[0] == '-' && in[1] != ']' {
		high, in = literal(in[1:])
	}
	return min(low, high), max(low, high), in
}
