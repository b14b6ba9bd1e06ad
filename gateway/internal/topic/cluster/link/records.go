package link

import "encoding/binary"

// Records cuts an incoming stream back into the records that were written.
// The zero value is at the start of a stream.
type Records struct {
	partial []byte // the start of a record that is not complete yet
}

// Feed calls handle for each record that data completes. Records refer to data.
func (r *Records) Feed(data []byte, handle func(record []byte)) {
	buffered := len(r.partial) > 0
	if buffered {
		r.partial = append(r.partial, data...)
		data = r.partial
	}
	for {
		length, size := binary.Uvarint(data)
		if size <= 0 || length > uint64(len(data)-size) {
			break
		}
		end := size + int(length)
		handle(data[size:end:end])
		data, buffered = data[end:], false
	}
	if !buffered {
		r.partial = append([]byte(nil), data...)
	}
}
