package link

import "github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"

// Records cuts an incoming stream back into the records that were written.
// The zero value is at the start of a stream.
type Records struct {
	rest []byte // from the first record that is not complete yet, or was not handled
}

// Feed calls handle for each record that data completes. Records refer to data. If handle returns false, so does
// Feed, and the next Feed starts with that record again.
func (r *Records) Feed(data []byte, handle func(record []byte) bool) bool {
	buffered := len(r.rest) > 0
	if buffered {
		r.rest = append(r.rest, data...)
		data = r.rest
	}
	for {
		fields := varint.Reader{Rest: data}
		record := fields.Bytes()
		if fields.Bad {
			break
		}
		if !handle(record) {
			r.rest = data
			return false
		}
		data, buffered = fields.Rest, false
	}
	if !buffered {
		r.rest = append([]byte(nil), data...)
	}
	return true
}
