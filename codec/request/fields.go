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
			if !yield(name, bytes.Trim(value, " \t")) {
				return
			}
		}
	}
}

// Values yields the value of each header line called name, in any case.
func (h *Head) Values(name string) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for found, value := range h.Fields() {
			if is(found, name) && !yield(value) {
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

// Clone returns a copy of a parsed head that shares no bytes with it.
func (h *Head) Clone() *Head {
	clone := new(Head)
	_ = clone.Parse(bytes.Clone(h.Raw)) // the same bytes parsed before
	return clone
}
