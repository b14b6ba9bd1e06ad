package history

import (
	"hash/crc32"
	"maps"
	"slices"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// checksum sums up valid JSON, whatever its white space, escapes and order of keys.
// A back end that encodes its message again for a retry may change any of those.
func checksum(value []byte) uint32 { return crc32.ChecksumIEEE(appendCanonical(nil, value)) }

func appendCanonical(dst, value []byte) []byte {
	switch value[0] {
	case '{':
		members, _ := jsonscan.Object(nil, value)
		last := make(map[string][]byte, len(members))
		for _, member := range members {
			last[string(member.Key)] = member.Value
		}
		dst = append(dst, '{')
		for _, key := range slices.Sorted(maps.Keys(last)) {
			dst = append(appendCanonical(jsonscan.AppendString(dst, key), last[key]), ',')
		}
		return append(dst, '}')
	case '[':
		items, _ := jsonscan.Array(nil, value)
		dst = append(dst, '[')
		for _, item := range items {
			dst = append(appendCanonical(dst, item), ',')
		}
		return append(dst, ']')
	}
	if text, ok := jsonscan.Text(value); ok {
		return jsonscan.AppendString(dst, text)
	}
	return append(dst, value...)
}
