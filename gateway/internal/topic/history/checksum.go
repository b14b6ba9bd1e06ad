package history

import (
	"hash/crc32"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// checksum sums up valid JSON, whatever its white space, escapes and order of keys.
// A back end that encodes its message again for a retry may change any of those.
func checksum(value []byte) uint32 { return crc32.ChecksumIEEE(jsonscan.AppendCanonical(nil, value)) }
