package request

import (
	"bytes"
	"iter"
)

// charset says which bytes may stand in one part of a head.
type charset [256]bool

func lettersDigitsAnd(others string) (set charset) {
	for c := range byte(128) {
		set[c] = 'a' <= c|0x20 && c|0x20 <= 'z' || '0' <= c && c <= '9'
	}
	for i := range len(others) {
		set[others[i]] = true
	}
	return set
}

var (
	unreserved = lettersDigitsAnd("-._~")
	tokenChars = lettersDigitsAnd("!#$%&'*+-.^_`|~")
	hostChars  = lettersDigitsAnd("-._~%!$&'()*+,;=")
)

func (set *charset) holds(text []byte) bool {
	for _, c := range text {
		if !set[c] {
			return false
		}
	}
	return true
}

// IsToken reports whether text can be a method, a header's name or a subprotocol.
func IsToken(text []byte) bool { return len(text) > 0 && tokenChars.holds(text) }

// hasControl reports whether text holds a control character other than a tab.
func hasControl(text []byte) bool {
	for _, c := range text {
		if c < ' ' && c != '\t' || c == 0x7f {
			return true
		}
	}
	return false
}

func equalFold(text []byte, word string) bool {
	return len(text) == len(word) && bytes.EqualFold(text, []byte(word))
}

func trimSpace(text []byte) []byte {
	for len(text) > 0 && (text[0] == ' ' || text[0] == '\t') {
		text = text[1:]
	}
	for n := len(text); n > 0 && (text[n-1] == ' ' || text[n-1] == '\t'); n-- {
		text = text[:n-1]
	}
	return text
}

// Split yields the parts of a header's value between separators, such as the
// elements of a list or their parameters. It trims white space, leaves out empty
// parts, and does not split inside a quoted string.
func Split(value []byte, separator byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		start, quoted := 0, false
		for i := 0; i <= len(value); i++ {
			switch {
			case i == len(value) || value[i] == separator && !quoted:
				if part := trimSpace(value[start:i]); len(part) > 0 && !yield(part) {
					return
				}
				start = i + 1
			case value[i] == '"':
				quoted = !quoted
			case value[i] == '\\' && quoted && i+1 < len(value):
				i++
			}
		}
	}
}

// Parameter takes name=value apart, and removes the value's quotes. value is nil
// if there is no equals sign.
func Parameter(parameter []byte) (name, value []byte) {
	name, value, found := bytes.Cut(parameter, []byte{'='})
	if !found {
		return trimSpace(name), nil
	}
	value = trimSpace(value)
	if len(value) < 2 || value[0] != '"' || value[len(value)-1] != '"' {
		return trimSpace(name), value
	}
	unquoted := make([]byte, 0, len(value))
	for i := 1; i < len(value)-1; i++ {
		if value[i] == '\\' {
			i++
		}
		unquoted = append(unquoted, value[i])
	}
	return trimSpace(name), unquoted
}

func listHas(list []byte, word string) bool {
	for element := range Split(list, ',') {
		if equalFold(element, word) {
			return true
		}
	}
	return false
}
