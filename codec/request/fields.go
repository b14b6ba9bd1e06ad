package request

import (
	"bytes"
	"iter"
	"net/textproto"
	"slices"

	"github.com/gobwas/httphead"
)

var crlf, comma = []byte("\r\n"), []byte(",")

// nameHint has a bit for each of some header names, which other names may share. It
// spares most searches for a header that is absent.
type nameHint uint64

// hint is the same for a name in any case.
func hint[Text string | []byte](name Text) nameHint {
	return 1 << ((7*len(name) + int(name[0]|0x20)) % 64)
}

// Values yields the value of each header line called name, in any case.
func (h *Head) Values(name string) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		if h.names&hint(name) == 0 {
			return
		}
		for line := range bytes.Lines(h.lines) {
			named := len(line) > len(name) && line[len(name)] == ':' && isOneOf(line[:len(name)], name)
			if named && !yield(textproto.TrimBytes(line[len(name)+1:])) {
				return
			}
		}
	}
}

// Field returns the value of the first header line called name, or nil.
func (h *Head) Field(name string) []byte {
	for value := range h.Values(name) {
		return value
	}
	return nil
}

// Elements yields the elements of a header that is a list of words, over all of its lines.
func (h *Head) Elements(name string) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for value := range h.Values(name) {
			for part := range bytes.SplitSeq(value, comma) {
				if element := textproto.TrimBytes(part); len(element) > 0 && !yield(element) {
					return
				}
			}
		}
	}
}

// Tokens returns those of the Elements that can be a method, a header's name or a subprotocol.
func (h *Head) Tokens(name string) (tokens []string) {
	for element := range h.Elements(name) {
		if IsToken(element) {
			tokens = append(tokens, string(element))
		}
	}
	return tokens
}

func (h *Head) lists(name, word string) bool {
	for element := range h.Elements(name) {
		if isOneOf(element, word) {
			return true
		}
	}
	return false
}

func (h *Head) listsOtherThan(name, word string) bool {
	for element := range h.Elements(name) {
		if !isOneOf(element, word) {
			return true
		}
	}
	return false
}

// IsToken reports whether text can be a method, a header's name or a subprotocol.
func IsToken(text []byte) bool {
	return len(text) > 0 && !slices.ContainsFunc(text, func(c byte) bool { return !httphead.OctetTypes[c].IsToken() })
}

// hasControl reports whether text holds a control character other than a tab.
func hasControl(text []byte) bool {
	return slices.ContainsFunc(text, func(c byte) bool { return c < ' ' && c != '\t' || c == 0x7f })
}

// isOneOf ignores case.
func isOneOf(text []byte, words ...string) bool {
	return slices.ContainsFunc(words, func(word string) bool { return len(text) == len(word) && bytes.EqualFold(text, []byte(word)) })
}
