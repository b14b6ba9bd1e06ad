// Package jsonscan validates JSON strictly and locates its parts without
// decoding or allocating.
//
// It accepts what a browser's JSON.parse accepts, in valid UTF-8 and nested no
// deeper than MaxDepth, after an optional byte-order mark. sonic's
// non-allocating calls let through raw newlines, unknown escapes and cut
// input, so they cannot guard bytes that are passed on to other clients.
//
// With AVX2, long strings and nested values are read 64 bytes at a time; see
// vector.go. The build tag purego leaves that out.
//
// Every slice returned aliases the input.
package jsonscan

import (
	"bytes"
	"errors"
	"fmt"
)

// MaxDepth is the deepest nesting of arrays and objects that is accepted.
const MaxDepth = 128

// Errors that callers tell apart.
var (
	ErrNotObject = errors.New("not a JSON object")
	ErrNotArray  = errors.New("not a JSON array")
	ErrEmpty     = errors.New("invalid JSON: the text is empty, and holds no JSON value")
	ErrTooDeep   = errors.New("JSON nested deeper than the limit")
)

// Valid checks that data is one JSON value, and returns it without the
// byte-order mark and white space around it.
func Valid(data []byte) ([]byte, error) { return Depth(MaxDepth).Valid(data) }

// Object checks that data is one JSON object and appends its members to dst,
// in order, duplicates included.
func Object(dst Members, data []byte) (Members, error) { return Depth(MaxDepth).Object(dst, data) }

// Array checks that data is one JSON array and appends its elements to dst.
func Array(dst [][]byte, data []byte) ([][]byte, error) { return Depth(MaxDepth).Array(dst, data) }

// Depth is a nesting limit other than MaxDepth.
type Depth int

// Valid is the function Valid with d as its limit.
func (d Depth) Valid(data []byte) ([]byte, error) {
	var s scanner
	return s.document(data, d)
}

// Object is the function Object with d as its limit.
func (d Depth) Object(dst Members, data []byte) (Members, error) {
	var s scanner // a literal would be built elsewhere and copied
	s.members, s.collect = dst, '{'
	if _, err := s.document(data, d); err != nil {
		return dst, err
	}
	return s.members, nil
}

// Nested is Object for a caller that will look into the values too. It also appends to inner the members of each value
// that is an object; see [Members.Within].
func (d Depth) Nested(dst, inner Members, data []byte) (_, _ Members, err error) {
	var s scanner
	s.members, s.inner, s.collect, s.twoDeep = dst, inner, '{', true
	if _, err := s.document(data, d); err != nil {
		return dst, inner, err
	}
	return s.members, s.inner, nil
}

// Array is the function Array with d as its limit.
func (d Depth) Array(dst [][]byte, data []byte) ([][]byte, error) {
	var s scanner
	s.elements, s.collect = dst, '['
	if _, err := s.document(data, d); err != nil {
		return dst, err
	}
	return s.elements, nil
}

// The scanner's methods take an offset and return the one after what they
// read, or failed.
const failed = -1

type scanner struct {
	data     []byte
	maxDepth int
	vectors  bool // is cleared when the vector path gives up, so that no byte is read more than twice
	collect  byte // the kind of outermost container whose parts are wanted
	twoDeep  bool // so are the members of the objects among those parts
	members  Members
	inner    Members
	elements [][]byte
	err      error
}

func (s *scanner) fail(at int, reason string) int {
	switch {
	case at >= len(s.data):
		reason = "unexpected end"
	case s.data[at] == 0 || s.data[at] >= 0xfe: // JSON in UTF-8 has no such byte
		reason += "; the text must be UTF-8, not UTF-16 or UTF-32"
	}
	s.err = fmt.Errorf("invalid JSON at byte %d: %s", at, reason)
	return failed
}

func (s *scanner) document(data []byte, limit Depth) ([]byte, error) {
	s.data, s.maxDepth, s.vectors = data, int(limit), hasVectors
	start := 0
	if bytes.HasPrefix(s.data, []byte("\xef\xbb\xbf")) {
		start = 3
	}
	start = s.space(start)
	if start == len(s.data) {
		return nil, ErrEmpty
	}
	end := s.value(start, 0)
	if end == failed {
		return nil, s.err
	}
	switch rest := s.space(end); {
	case rest != len(s.data):
		s.fail(rest, "text after the value")
		return nil, s.err
	case s.collect == '{' && s.data[start] != '{':
		return nil, ErrNotObject
	case s.collect == '[' && s.data[start] != '[':
		return nil, ErrNotArray
	}
	return s.data[start:end], nil
}

// at returns zero past the end, which no rule of the grammar accepts.
func (s *scanner) at(i int) byte {
	if uint(i) < uint(len(s.data)) {
		return s.data[i]
	}
	return 0
}

func (s *scanner) space(i int) int {
	for i < len(s.data) && isSpace(s.data[i]) {
		i++
	}
	return i
}

func isSpace(c byte) bool { return c <= ' ' && (c == ' ' || c == '\n' || c == '\r' || c == '\t') }
func isDigit(c byte) bool { return c-'0' <= 9 }

func (s *scanner) value(i, depth int) int {
	switch c := s.at(i); {
	case c == '"':
		return s.text(i)
	case c == '{' || c == '[':
		return s.container(i, depth+1)
	case c == '-' || isDigit(c):
		return s.number(i)
	case c == 't':
		return s.literal(i, "true")
	case c == 'f':
		return s.literal(i, "false")
	case c == 'n':
		return s.literal(i, "null")
	}
	return s.fail(i, "expected a value")
}

func (s *scanner) literal(i int, word string) int {
	if end := i + len(word); end <= len(s.data) && string(s.data[i:end]) == word {
		return end
	}
	return s.fail(i, "expected "+word)
}

func (s *scanner) container(i, depth int) int {
	if depth > s.maxDepth {
		s.err = fmt.Errorf("%w of %d at byte %d", ErrTooDeep, s.maxDepth, i)
		return failed
	}
	open := s.data[i]
	closing := open + 2 // ']' and '}' both stand two after their opening
	collect := depth == 1 && open == s.collect || depth == 2 && s.twoDeep && open == '{'
	if s.vectors && !collect && len(s.data)-i > shortContainerRest {
		if end := s.vectorContainer(i, s.maxDepth-depth+1); end != failed {
			return end
		}
		s.vectors = false
	}
	i = s.space(i + 1)
	if s.at(i) == closing {
		return i + 1
	}
	for {
		if open == '{' {
			i = s.member(i, depth, collect)
		} else {
			i = s.element(i, depth, collect)
		}
		if i == failed {
			return failed
		}
		i = s.space(i)
		switch s.at(i) {
		case ',':
			i = s.space(i + 1)
		case closing:
			return i + 1
		default:
			return s.fail(i, "expected a comma or "+string(closing))
		}
	}
}

func (s *scanner) element(i, depth int, collect bool) int {
	end := s.value(i, depth)
	if collect && end != failed {
		s.elements = append(s.elements, s.data[i:end])
	}
	return end
}

func (s *scanner) member(i, depth int, collect bool) int {
	if s.at(i) != '"' {
		return s.fail(i, "expected a quoted key")
	}
	keyEnd := s.text(i)
	if keyEnd == failed {
		return failed
	}
	colon := s.space(keyEnd)
	if s.at(colon) != ':' {
		return s.fail(colon, "expected a colon")
	}
	start := s.space(colon + 1)
	end := s.value(start, depth)
	if collect && end != failed {
		key, _ := Text(s.data[i:keyEnd])
		m := s.addMember(depth)
		m.Key, m.Value, m.Raw = key, s.data[start:end], s.data[i:end]
	}
	return end
}

func (s *scanner) addMember(depth int) *Member {
	if depth == 1 {
		s.members = append(s.members, Member{})
		return &s.members[len(s.members)-1]
	}
	s.inner = append(s.inner, Member{})
	return &s.inner[len(s.inner)-1]
}

func (s *scanner) number(i int) int {
	if s.at(i) == '-' {
		i++
	}
	if s.at(i) == '0' {
		i++
	} else {
		i = s.digits(i)
	}
	if s.at(i) == '.' {
		i = s.digits(i + 1)
	}
	return s.exponent(i)
}

// exponent reads one if there is one.
func (s *scanner) exponent(i int) int {
	if s.at(i)|0x20 != 'e' {
		return i
	}
	i++
	if s.at(i) == '+' || s.at(i) == '-' {
		i++
	}
	return s.digits(i)
}

func (s *scanner) digits(i int) int {
	if !isDigit(s.at(i)) {
		return s.fail(i, "expected a digit")
	}
	for isDigit(s.at(i)) {
		i++
	}
	return i
}
