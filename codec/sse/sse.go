// Package sse writes the text/event-stream format.
package sse

import (
	"bytes"
	"strconv"
	"time"
)

// ContentType is the media type of a stream.
const ContentType = "text/event-stream;charset=UTF-8"

// Heartbeat is a comment, which clients ignore and proxies count as traffic.
const Heartbeat = ":\n\n"

// AppendID appends the id field of the event that follows.
func AppendID(dst []byte, id uint64) []byte {
	return append(strconv.AppendUint(append(dst, "id: "...), id, 10), '\n')
}

// AppendTextID is AppendID for an id that is the server's own text, on one line.
func AppendTextID(dst []byte, id string) []byte {
	return append(append(append(dst, "id: "...), id...), '\n')
}

// AppendEvent appends one event and the blank line that ends it. name is the
// server's own word, or empty. Each line of data gets a field of its own, so
// data cannot end the event or start another field.
func AppendEvent(dst []byte, name string, data []byte) []byte {
	if name != "" {
		dst = append(append(append(dst, "event: "...), name...), '\n')
	}
	// IndexByte is many times faster than IndexAny, and most data is one line.
	if bytes.IndexByte(data, '\n') < 0 && bytes.IndexByte(data, '\r') < 0 {
		return append(append(append(dst, "data: "...), data...), "\n\n"...)
	}
	for {
		dst = append(dst, "data: "...)
		end := bytes.IndexAny(data, "\r\n")
		if end < 0 {
			return append(append(dst, data...), "\n\n"...)
		}
		dst = append(append(dst, data[:end]...), '\n')
		if bytes.HasPrefix(data[end:], []byte("\r\n")) {
			end++
		}
		data = data[end+1:]
	}
}

// AppendPosition appends an event that only carries the id before it. Some EventSource
// libraries forget an id that has no data, and the name keeps the event from onmessage.
func AppendPosition(dst []byte) []byte { return append(dst, "event: position\ndata: {}\n\n"...) }

// AppendError appends an event called error.
func AppendError(dst []byte, text string) []byte {
	return AppendEvent(dst, "error", []byte(text))
}

// AppendRetry appends the field that sets how long an EventSource waits before it reconnects.
func AppendRetry(dst []byte, wait time.Duration) []byte {
	return append(strconv.AppendInt(append(dst, "retry: "...), wait.Milliseconds(), 10), '\n')
}
