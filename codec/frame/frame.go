// Package frame is the server's side of the WebSocket wire format (RFC 6455
// and RFC 7692), on byte slices instead of streams so that an event loop can
// work in place in its read buffer.
package frame

import (
	"encoding/binary"
	"errors"
	"math"
	"strings"
	"unicode/utf8"

	"github.com/gobwas/ws"
)

// rsvCompressed is RSV1 in ws.Header.Rsv: the message is deflated.
const rsvCompressed = 4

// fin is the bit of the first byte that ends a message.
const fin = 0x80

// Header is a frame header from a client.
type Header struct {
	ws.Header
	Size int // of the header itself; 0 if it has not all arrived
}

// Compressed reports whether the frame starts a deflated message.
func (h *Header) Compressed() bool { return h.Rsv == rsvCompressed }

// Parse reads the header at the start of data and checks it against the
// connection's state: inside a fragmented message, and compression agreed.
func Parse(data []byte, fragmented, deflate bool) (h Header, err error) {
	if len(data) < 2 {
		return h, nil
	}
	h.Fin, h.Rsv, h.OpCode = data[0]&0x80 != 0, data[0]>>4&7, ws.OpCode(data[0]&15)
	h.Masked, h.Length = data[1]&0x80 != 0, int64(data[1]&0x7f)

	state := ws.StateServerSide
	if fragmented {
		state |= ws.StateFragmented
	}
	// ws.StateExtended allows every reserved bit, so it is set only for a frame that has RSV1 alone.
	if deflate && h.Compressed() && (h.OpCode == ws.OpText || h.OpCode == ws.OpBinary) {
		state |= ws.StateExtended
	}
	if err := ws.CheckHeader(h.Header, state); err != nil {
		return h, err
	}

	size := 6
	switch h.Length {
	case 126:
		size += 2
	case 127:
		size += 8
	}
	if len(data) < size {
		return h, nil
	}
	switch h.Length {
	case 126:
		h.Length = int64(binary.BigEndian.Uint16(data[2:]))
	case 127:
		h.Length = int64(binary.BigEndian.Uint64(data[2:]))
		if h.Length < 0 {
			return h, ws.ErrHeaderLengthMSB
		}
	}
	h.Mask, h.Size = [4]byte(data[size-4:]), size
	return h, nil
}

// Append appends one whole unmasked frame. op may have reserved bits set.
func Append(dst []byte, op ws.OpCode, payload []byte) []byte {
	switch n := len(payload); {
	case n < 126:
		dst = append(dst, fin|byte(op), byte(n))
	case n <= math.MaxUint16:
		dst = append(dst, fin|byte(op), 126, byte(n>>8), byte(n))
	default:
		dst = binary.BigEndian.AppendUint64(append(dst, fin|byte(op), 127), uint64(n))
	}
	return append(dst, payload...)
}

// Cut splits off the first of the whole frames that Append has made. op keeps its reserved bits.
func Cut(frames []byte) (op ws.OpCode, payload, rest []byte) {
	start, size := 2, int(frames[1])
	switch size {
	case 126:
		start, size = 4, int(binary.BigEndian.Uint16(frames[2:]))
	case 127:
		start, size = 10, int(binary.BigEndian.Uint64(frames[2:]))
	}
	return ws.OpCode(frames[0] &^ fin), frames[start : start+size], frames[start+size:]
}

// AppendClose appends a close frame, with the reason cut between characters
// if it does not fit. ws.StatusNoStatusRcvd gives an empty one.
func AppendClose(dst []byte, code ws.StatusCode, reason string) []byte {
	if code == ws.StatusNoStatusRcvd {
		return Append(dst, ws.OpClose, nil)
	}
	reason = strings.ToValidUTF8(reason[:min(len(reason), ws.MaxControlFramePayloadSize-2)], "")
	return Append(dst, ws.OpClose, ws.NewCloseFrameBody(code, reason))
}

// ErrNotUTF8 is for text that a connection must be failed for with code 1007.
var ErrNotUTF8 = errors.New("the text is not valid UTF-8")

// ParseClose checks a close frame's payload and returns its code.
func ParseClose(payload []byte) (ws.StatusCode, error) {
	if len(payload) == 0 {
		return ws.StatusNoStatusRcvd, nil
	}
	if len(payload) == 1 {
		return 0, errors.New("the close frame has half a status code")
	}
	code := ws.StatusCode(binary.BigEndian.Uint16(payload))
	if valid := 1000 <= code && code <= 1003 || 1007 <= code && code <= 1014 || 3000 <= code && code <= 4999; !valid {
		return 0, errors.New("the close code is not one that may be sent")
	}
	if !utf8.Valid(payload[2:]) {
		return 0, ErrNotUTF8
	}
	return code, nil
}
