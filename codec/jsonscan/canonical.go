package jsonscan

import (
	"maps"
	"slices"
)

// AppendCanonical appends a form of a valid value that is the same whatever its white space, escapes and order of keys.
// The form is not JSON. Checksums of it are stored, so it must not change.
func AppendCanonical(dst, value []byte) []byte {
	switch value[0] {
	case '{':
		members, _ := Object(nil, value)
		last := make(map[string][]byte, len(members))
		for _, member := range members {
			last[string(member.Key)] = member.Value
		}
		dst = append(dst, '{')
		for _, key := range slices.Sorted(maps.Keys(last)) {
			dst = append(AppendCanonical(AppendString(dst, key), last[key]), ',')
		}
		return append(dst, '}')
	case '[':
		items, _ := Array(nil, value)
		dst = append(dst, '[')
		for _, item := range items {
			dst = append(AppendCanonical(dst, item), ',')
		}
		return append(dst, ']')
	}
	if text, ok := Text(value); ok {
		return AppendString(dst, text)
	}
	return append(dst, value...)
}
