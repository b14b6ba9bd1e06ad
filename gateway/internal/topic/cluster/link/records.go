package link

import "github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"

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
		fields := varint.Reader{Rest: data}
		record := fields.Bytes()
		if fields.Bad {
			break
		}
		handle(record)
		data, buffered = fields.Rest, false
	}
	if !buffered {
		r.partial = append([]byte(nil), data...)
	}
}
