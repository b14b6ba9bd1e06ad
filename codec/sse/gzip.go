package sse

import (
	"encoding/binary"
	"hash/crc32"
)

// A compressed stream is one gzip member (RFC 1952), since browsers stop reading after the first: GzipHeader, any
// number of deflate blocks, and what AppendGzipEnd appends.

// GzipHeader names the method, and no file, time or operating system.
const GzipHeader = "\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff"

// Checksum sums up the text of a compressed stream. The zero Checksum is that of no text.
type Checksum struct{ crc, size uint32 }

// Add counts text that follows what s has seen.
func (s *Checksum) Add(text []byte) {
	s.crc = crc32.Update(s.crc, crc32.IEEETable, text)
	s.size += uint32(len(text))
}

// AppendGzipEnd appends an empty final block and the trailer.
func AppendGzipEnd(dst []byte, s Checksum) []byte {
	dst = append(dst, "\x03\x00"...)
	dst = binary.LittleEndian.AppendUint32(dst, s.crc)
	return binary.LittleEndian.AppendUint32(dst, s.size)
}
