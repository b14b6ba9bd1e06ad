package loop

import (
	"github.com/gobwas/ws"

	"github.com/signalbox-gateway/signalbox/codec/frame"
)

// MaxSkip is the largest message that a Skipper is told of, unless it is within the
// endpoint's MaxBatchBytes and not compressed. A larger one closes the connection.
const MaxSkip = 16 << 20

// Skipper is a Session that takes a message over its endpoint's MaxBytes without the
// loop collecting it, to answer it with an error or to run the commands in it.
type Skipper interface {
	// Skipped gets such a message in pieces, which are gone after the call.
	Skipped(piece []byte, last bool)
}

// skipState is the progress through a message that is too large to keep.
type skipState struct {
	total  int // bytes of the message, to the end of the current frame; 0 if none is being skipped
	left   int // bytes of the current frame that have not arrived
	offset int // bytes of the current frame that have
	mask   [4]byte
	fin    bool
}

// skipFrame starts on a frame of such a message. data follows the frame's header.
func (c *Conn) skipFrame(h *frame.Header, data []byte) (rest []byte) {
	if h.Length == 0 && !h.Fin && !c.allowFrame() {
		return nil
	}
	in := c.input()
	if in.opcode == 0 {
		in.opcode, in.compressed = h.OpCode, false
	}
	earlier := in.fragments
	in.fragments = nil
	in.skip = skipState{total: in.skip.total + len(earlier) + int(h.Length), left: int(h.Length), mask: h.Mask, fin: h.Fin}
	c.session.(Skipper).Skipped(earlier, false)
	if !c.Open() {
		return nil
	}
	return c.skipPayload(data)
}

func (c *Conn) skipPayload(data []byte) (rest []byte) {
	skip := &c.in.skip
	piece := data[:min(len(data), skip.left, readBufferSize)]
	ws.Cipher(piece, skip.mask, skip.offset)
	skip.left, skip.offset = skip.left-len(piece), skip.offset+len(piece)
	c.extendInputDeadline(len(piece))
	last := skip.left == 0 && skip.fin
	if last {
		c.in.opcode, c.in.skip = 0, skipState{}
		c.progressed()
		c.loop.stats.received.Add(1)
	}
	c.session.(Skipper).Skipped(piece, last)
	return data[len(piece):]
}
