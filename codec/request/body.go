package request

import (
	"bytes"
	"errors"
	"strconv"
)

// ErrTooLarge is for a body that is, or says it will be, over its limit.
var ErrTooLarge = errors.New("the request body is over the limit")

var errLineEnd = errors.New("a line of the chunked body does not end in CRLF")

// maxChunkLine bounds a chunk's size line, and all trailer lines together.
const maxChunkLine = 4096

// bodyState is what follows the data that is left.
type bodyState uint8

const (
	complete bodyState = iota
	atSize
	afterData
	inTrailer
)

// Body collects a request body piece by piece. It grows with the bytes that
// arrive, never by what the client announces.
type Body struct {
	Data []byte
	// Discard leaves Data empty. The framing and the limit are still checked.
	Discard bool
	// Size is the bytes read so far, whether kept or discarded.
	Size int64

	state   bodyState
	left    int64 // of the body, or of the current chunk
	limit   int64
	trailer int
}

// NewBody starts on the body that h announces.
func NewBody(h *Head, limit int) (Body, error) {
	b := Body{left: h.Length, limit: int64(limit)}
	if h.Length > b.limit {
		return b, ErrTooLarge
	}
	if h.Chunked {
		b.state = atSize
	}
	return b, nil
}

// Complete reports whether the whole body has been read.
func (b *Body) Complete() bool { return b.left == 0 && b.state == complete }

// Read takes what it can from data and returns the rest: half a line to be
// offered again, or the next request.
func (b *Body) Read(data []byte) (rest []byte, err error) {
	for len(data) > 0 && !b.Complete() {
		if b.left > 0 {
			n := min(b.left, int64(len(data)))
			if !b.Discard {
				b.Data = append(b.Data, data[:n]...)
			}
			b.Size += n
			b.left -= n
			data = data[n:]
			continue
		}
		line, after, found := bytes.Cut(data, []byte("\r\n"))
		if len(bytes.TrimSuffix(line, []byte{'\r'}))+b.trailer > maxChunkLine { // the CR may be half a line end
			return nil, errors.New("a chunk's size line or the trailer is too long")
		}
		if !found && bytes.IndexByte(line, '\n') >= 0 {
			return nil, errLineEnd
		}
		if !found {
			break
		}
		if err := b.readLine(line); err != nil {
			return nil, err
		}
		data = after
	}
	return data, nil
}

func (b *Body) readLine(line []byte) error {
	switch {
	case bytes.ContainsAny(line, "\r\n"):
		return errLineEnd
	case b.state != afterData && hasControl(line):
		return errors.New("a chunk's size line or the trailer holds a control character")
	case b.state == atSize:
		digits, _, _ := bytes.Cut(line, []byte{';'})
		size, err := strconv.ParseUint(string(bytes.TrimRight(digits, " \t")), 16, 62)
		if err != nil {
			return errors.New("a chunk's size is not a hexadecimal number")
		}
		b.left = int64(size)
		if b.Size+b.left > b.limit {
			return ErrTooLarge
		}
		b.state = afterData
		if size == 0 {
			b.state = inTrailer
		}
	case b.state == afterData && len(line) > 0:
		return errors.New("a chunk is longer than its size")
	case b.state == afterData:
		b.state = atSize
	case len(line) == 0:
		b.state = complete
	default:
		if name, _, found := bytes.Cut(line, []byte{':'}); !found || !IsToken(name) {
			return errors.New("malformed trailer line")
		}
		b.trailer += len(line)
	}
	return nil
}
