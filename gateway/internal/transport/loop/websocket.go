package loop

import (
	"errors"
	"unicode/utf8"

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

// Upgrade answers a WebSocket handshake. If it reports true the caller must
// Adopt the connection; if not, the client has been refused.
func (c *Conn) Upgrade(h *request.Head) bool {
	response, deflate, err := c.loop.upgrader.Upgrade(h.Raw)
	c.Write(response)
	if err != nil {
		c.loop.server.badRequests.Inc()
		c.closeAfterOutput(closedRefused)
		return false
	}
	c.phase, c.deflate = phaseSocket, deflate
	c.deadline = c.loop.now + c.loop.server.PingInterval
	return true
}

// readFrame handles the frame at the start of data if all of it is there.
func (c *Conn) readFrame(data []byte) (rest []byte) {
	fragmented := c.in != nil && c.in.opcode != 0
	h, err := frame.Parse(data, fragmented, c.deflate)
	if err != nil {
		c.Close(protocolError(err))
		return nil
	}
	if h.Size == 0 {
		return data
	}
	room := c.endpoint.MaxBytes
	if fragmented {
		room -= len(c.in.fragments)
	}
	if h.OpCode.IsData() && h.Length > int64(room) {
		c.Close(c.endpoint.tooBig())
		return nil
	}
	end := h.Size + int(h.Length)
	if end > len(data) {
		return data
	}
	payload := data[h.Size:end:end]
	ws.Cipher(payload, h.Mask, 0)

	switch {
	case h.OpCode.IsControl():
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

// allowFrame counts a frame against the message rate. It is for frames that no
// session sees and that no size limit would stop, such as pings and empty fragments.
func (c *Conn) allowFrame() bool {
	err := c.Allow()
	if err != nil {
		c.Close(Reason{1008, c.loop.server.Limits.MessageRate.Name(), err.Error()})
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
		var err error
		switch l.inflated, err = frame.Inflate(trim(l.inflated), data, c.endpoint.MaxBytes); {
		case errors.Is(err, frame.ErrTooLarge):
			c.Close(c.endpoint.tooBig())
			return
		case err != nil:
			c.Close(badPayload(err))
			return
		}
		for range (len(l.inflated) - freeRatio*len(data)) / inflatedPerMessage {
			if !c.allowFrame() {
				return
			}
		}
		data = l.inflated
	}
	if opcode == ws.OpText && !utf8.Valid(data) {
		c.Close(badPayload(frame.ErrNotUTF8))
		return
	}
	l.stats.received.Add(1)
	c.session.Message(data, opcode == ws.OpBinary)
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
			c.Close(byClient(code))
		}
	case opcode == ws.OpPong && c.is(pinged): // the server asked for it, so it does not count against the rate
		s := c.loop.server
		c.marks &^= pinged
		c.deadline += s.PingInterval - s.PongTimeout
	case c.allowFrame() && opcode == ws.OpPing:
		c.enqueue(c.loop.Frame(ws.OpPong, payload, false))
	}
}
