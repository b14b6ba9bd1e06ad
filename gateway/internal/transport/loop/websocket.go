package loop

import (
	"errors"

	"github.com/bytedance/sonic/utf8"
	"github.com/gobwas/ws"

	"github.com/signalbox-gateway/signalbox/codec/frame"
	"github.com/signalbox-gateway/signalbox/codec/request"
)

// A few bytes that inflate to the size limit cost a loop as much as the limit
// does. So past freeRatio times its size on the wire, a message counts against
// the rate once more for each inflatedPerMessage bytes.
const (
	freeRatio          = 32
	inflatedPerMessage = 4096
)

// Upgrade accepts a WebSocket handshake that has passed its Check. subprotocol
// may be empty. The caller must Adopt the connection.
func (c *Conn) Upgrade(h *request.Head, subprotocol string) {
	var room [256]byte
	response, deflate := frame.AppendAccept(room[:0], h, subprotocol, c.loop.server.Compression)
	c.Write(response)
	c.phase, c.deflate = phaseSocket, deflate
	c.deadline = c.loop.now + c.loop.server.PingInterval
}

// readFrame handles the frame at the start of data if all of it is there.
func (c *Conn) readFrame(data []byte) (rest []byte) {
	fragmented := c.in != nil && c.in.opcode != 0
	if fragmented && c.in.skip.left > 0 {
		return c.skipPayload(data)
	}
	h, err := frame.Parse(data, fragmented, c.deflate)
	if err != nil {
		c.Close(protocolError(err))
		return nil
	}
	if h.Size == 0 {
		return data
	}
	size := 0 // of the message before this frame
	if fragmented {
		size = len(c.in.fragments) + c.in.skip.total
	}
	if h.OpCode.IsData() && h.Length > int64(c.endpoint.MaxBytes-size) {
		compressed := h.Compressed() || fragmented && c.in.compressed
		if h.Length > int64(c.maxWireBytes(compressed)-size) {
			c.Close(c.endpoint.tooBig())
			return nil
		}
		// A compressed message has to be collected, and is judged once it is inflated.
		if !compressed {
			return c.skipFrame(&h, data[h.Size:])
		}
	}
	end := h.Size + int(h.Length)
	if end > len(data) {
		return data
	}
	payload := data[h.Size:end:end]
	ws.Cipher(payload, h.Mask, 0)

	switch {
	case h.OpCode.IsControl():
		if h.OpCode == ws.OpClose && c.holdForAnswers() {
			ws.Cipher(payload, h.Mask, 0) // the frame is read again after Resume
			return data
		}
		if !fragmented {
			c.progressed()
		}
		c.control(h.OpCode, payload)
	case h.Fin && !fragmented:
		c.message(h.OpCode, payload, h.Compressed())
	default:
		c.fragment(&h, payload)
	}
	return data[end:]
}

// maxWireBytes returns how much of one message c reads before it closes.
func (c *Conn) maxWireBytes(compressed bool) int {
	most := c.endpoint.MaxBytes
	if compressed {
		// Browsers also compress what grows by it. Deflate's fixed codes take up to nine
		// bits for a byte, and each block has a header.
		most += most/8 + most/64 + 16
	}
	if _, skips := c.session.(Skipper); !skips {
		return most
	}
	if compressed {
		return max(most, MaxSkip)
	}
	return max(most, MaxSkip, c.endpoint.MaxBatchBytes)
}

// allowFrame counts a frame against the message rate. It is for frames that no
// session sees and that no size limit would stop, such as pings and empty fragments.
func (c *Conn) allowFrame() bool {
	err := c.Allow()
	if err != nil {
		c.Close(Reason{1008, c.loop.server.Limits.MessageRate.Name, err.Error()})
	}
	return err == nil
}

func (c *Conn) fragment(h *frame.Header, payload []byte) {
	if len(payload) == 0 && !h.Fin && !c.allowFrame() {
		return
	}
	in := c.input()
	if in.opcode == 0 {
		in.opcode, in.compressed = h.OpCode, h.Compressed()
	}
	in.fragments = append(in.fragments, payload...)
	if h.Fin {
		opcode, whole := in.opcode, in.fragments
		in.opcode, in.fragments = 0, nil
		c.message(opcode, whole, in.compressed)
	}
}

func (c *Conn) message(opcode ws.OpCode, data []byte, compressed bool) {
	l := c.loop
	c.progressed()
	if compressed {
		if !c.inflate(data) {
			return
		}
		data = l.inflated
		if len(data) > c.endpoint.MaxBytes {
			l.stats.received.Add(1)
			c.session.(Skipper).Skipped(data, true)
			return
		}
	}
	binary := opcode == ws.OpBinary
	if !c.endpoint.ScansText && c.CloseIfNotUTF8(data, binary) {
		return
	}
	l.stats.received.Add(1)
	c.session.Message(data, binary)
}

// CloseIfNotUTF8 closes c and reports true for a text message that is not UTF-8, as RFC 6455 demands.
func (c *Conn) CloseIfNotUTF8(message []byte, binary bool) (closed bool) {
	if binary || utf8.Validate(message) {
		return false
	}
	c.Close(badPayload(frame.ErrNotUTF8))
	return true
}

// inflate leaves a message in the loop's buffer, or closes c and reports false.
// Only for a Skipper can the message be larger than the endpoint's MaxBytes.
func (c *Conn) inflate(packed []byte) bool {
	l, limit := c.loop, c.endpoint.MaxBytes
	if _, skips := c.session.(Skipper); skips {
		limit = max(limit, min(MaxSkip, 4*limit+freeRatio*len(packed)))
	}
	var err error
	l.inflated, err = frame.Inflate(trim(l.inflated), packed, limit)
	switch {
	case errors.Is(err, frame.ErrTooLarge):
		c.Close(c.endpoint.tooBig())
		return false
	case err != nil:
		c.Close(badPayload(err))
		return false
	}
	for range (len(l.inflated) - freeRatio*len(packed)) / inflatedPerMessage {
		if !c.allowFrame() {
			return false
		}
	}
	return true
}

func (c *Conn) control(opcode ws.OpCode, payload []byte) {
	switch {
	case opcode == ws.OpClose:
		switch code, err := frame.ParseClose(payload); {
		case errors.Is(err, frame.ErrNotUTF8):
			c.Close(badPayload(err))
		case err != nil:
			c.Close(protocolError(err))
		default:
			c.marks |= hangUp
			c.Close(Reason{Code: uint16(code), Label: "client"})
		}
	case opcode == ws.OpPong && c.takeReceipt(payload):
	case opcode == ws.OpPong && c.is(pinged): // the server asked for it, so it does not count against the rate
		c.pingAnswered()
	case c.allowFrame() && opcode == ws.OpPing:
		c.enqueue(c.loop.Frame(ws.OpPong, payload, false))
	}
}
