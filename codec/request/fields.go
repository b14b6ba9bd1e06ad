package request

import (
	"bytes"
	"iter"
)

// Fields yields the name and value of each header line, in order.
func (h *Head) Fields() iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		_, rest := cutLine(h.Raw)
		for line, rest := cutLine(rest); len(line) > 0; line, rest = cutLine(rest) {
			name, value, _ := bytes.Cut(line, []byte{':'})
			if !yield(name, trimSpace(value)) {
				return
			}
		}
	}
}

// Values yields the value of each header line called name, in any case.
func (h *Head) Values(name string) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for found, value := range h.Fields() {
			if equalFold(found, name) && !yield(value) {
				return
			}
		}
	}
}

// Elements yields the elements of a header that is a list, over all of its lines.
func (h *Head) Elements(name string) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for value := range h.Values(name) {
			for element := range Split(value, ',') {
				if !yield(element) {
					return
				}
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

// Clone returns a copy of a parsed head that shares no bytes with it.
func (h *Head) Clone() *Head {
	clone := new(Head)
	_ = clone.Parse(bytes.Clone(h.Raw)) // the same bytes parsed before
	return clone
}
