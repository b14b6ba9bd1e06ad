// Package varint writes and reads the fields that stored records and messages between nodes are made of. A number is
// an unsigned varint, and a string of bytes follows its length.
package varint

import (
	"bytes"
	"encoding/binary"
	"io"
)

// Append appends numbers.
func Append(dst []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		dst = binary.AppendUvarint(dst, n)
	}
	return dst
}

// AppendBytes appends data after its length.
func AppendBytes[T ~string | ~[]byte](dst []byte, data T) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(data))), data...)
}

// Reader takes fields off the front of Rest. After one that is cut short it is Bad, Rest is empty and every field is
// zero, so one check at the end is enough.
type Reader struct {
	Rest []byte
	Bad  bool

	source io.Reader     // of what follows Rest, if anything
	window *bytes.Buffer // holds Rest if there is a source
}

// Stream returns a Reader that holds only a little of source at a time. The bytes of a field last until the next is
// read. A source that fails counts as cut short.
func Stream(source io.Reader) *Reader { return &Reader{source: source, window: new(bytes.Buffer)} }

// fill tries to make Rest size bytes long. Memory follows the bytes that arrive, so a false length costs none.
func (r *Reader) fill(size uint64) {
	const readAhead = 64 << 10
	if r.Bad || size <= uint64(len(r.Rest)) {
		return
	}
	r.window.Next(r.window.Len() - len(r.Rest))
	_, _ = io.CopyN(r.window, r.source, int64(max(size, readAhead))) // the caller finds Rest too short
	r.Rest = r.window.Bytes()
}

// Number reads a number.
func (r *Reader) Number() uint64 {
	if r.source != nil {
		r.fill(binary.MaxVarintLen64)
	}
	n, size := binary.Uvarint(r.Rest)
	if size <= 0 {
		r.Rest, r.Bad = nil, true
		return 0
	}
	r.Rest = r.Rest[size:]
	return n
}

// Take reads size bytes. It does not copy them.
func (r *Reader) Take(size uint64) (field []byte) {
	if r.source != nil {
		r.fill(size)
	}
	if size > uint64(len(r.Rest)) {
		r.Rest, r.Bad = nil, true
		return nil
	}
	field, r.Rest = r.Rest[:size:size], r.Rest[size:]
	return field
}

// Bytes reads a length, and takes that many bytes.
func (r *Reader) Bytes() []byte { return r.Take(r.Number()) }

// Text is Bytes as a string.
func (r *Reader) Text() string { return string(r.Bytes()) }

// Flag reads a number, and reports whether it is not 0.
func (r *Reader) Flag() bool { return r.Number() != 0 }
