package request

import (
	"bytes"
	"iter"
	"math"
	"net/textproto"
	"slices"

	"github.com/gobwas/httphead"
)

var crlf, comma = []byte("\r\n"), []byte(",")

// lineIndex says where the header lines of a name are, so that a search reads few others. Names may share a slot.
type lineIndex struct {
	present, repeated uint64     // a bit for each slot
	start             [64]uint16 // of the slot's first line, or else 0 if that is too far
}

// slotOf is the same for a name in any case.
func slotOf[Text string | []byte](name Text) int { return (7*len(name) + int(name[0]|0x20)) % 64 }

func (x *lineIndex) add(name []byte, start int) {
	slot := slotOf(name)
	if x.present&(1<<slot) != 0 {
		x.repeated |= 1 << slot
	} else if start <= math.MaxUint16 {
		x.start[slot] = uint16(start)
	}
	x.present |= 1 << slot
}

func (x *lineIndex) mayRepeat(name string) bool { return x.repeated&(1<<slotOf(name)) != 0 }

// Values yields the value of each header line called name, in any case.
func (h *Head) Values(name string) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		slot := slotOf(name)
		if h.index.present&(1<<slot) == 0 {
			return
		}
		for line := range bytes.Lines(h.lines[h.index.start[slot]:]) {
			if len(line) <= len(name) || line[len(name)] != ':' || !isOneOf(line[:len(name)], name) {
				continue
			}
			if !yield(textproto.TrimBytes(line[len(name)+1:])) || !h.index.mayRepeat(name) {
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
