package loop

import (
	"time"

	"github.com/gobwas/ws"

	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/socket"
)

// input is what a connection holds between reads, while a head, body or
// message is incomplete or input is held.
type input struct {
	rest    []byte        // not yet parsed
	since   time.Duration // when the incomplete thing began, moved on by extendInputDeadline
	charged int           // towards the server's total
	holder  *holder       // nil unless that is more than smallInput
	kept    int           // bytes held elsewhere: by a TLS handshake, a response (see Retain) or a session (see Keeping)

	searched int // bytes of rest in which the head does not end

	body      request.Body
	bodyLimit *limit.Limit
	receiver  Receiver

	fragments  []byte
	opcode     ws.OpCode // of the first fragment; 0 if there is none
	compressed bool
	skip       skipState
}

func (c *Conn) input() *input {
	if c.in == nil {
		c.in = &input{since: c.loop.now}
	}
	return c.in
}

// read handles what the socket has, up to one buffer.
func (c *Conn) read() {
	if c.is(inputEnded|inputScheduled|inputPaused) || c.phase == phaseClosed {
		return
	}
	l := c.loop
	switch n, err := socket.Read(c.fd, l.readBuffer); {
	case n > 0:
		l.stats.bytesIn.Add(int64(n))
		c.guard(func() { c.receive(l.readBuffer[:n]) })
	case !socket.WouldBlock(err):
		c.endInput(err)
	}
}

// scheduleInput goes on with the input in a later turn of the loop.
func (c *Conn) scheduleInput() {
	if !c.is(inputScheduled) {
		c.marks |= inputScheduled
		c.loop.Post((*scheduledInput)(c), 0)
	}
}

type scheduledInput Conn

func (task *scheduledInput) Run(*Loop) {
	c := (*Conn)(task)
	c.marks &^= inputScheduled
	if c.Open() {
		c.guard(func() { c.consume(nil) })
	}
}

// sliceUsed reports whether the current read has used up its time slice.
func (l *Loop) sliceUsed() bool {
	return time.Since(l.server.started)-l.now > l.timeSlice()
}

// receive takes bytes as they come off the socket.
func (c *Conn) receive(data []byte) {
	if c.phase == phaseProxy {
		data = c.readProxy(data)
		if len(data) == 0 {
			return
		}
	}
	switch {
	case !c.Open():
	case c.tls != nil || c.loop.server.listeners[c.listener].secure:
		c.decrypt(data)
	default:
		c.consume(data)
	}
}

// consume takes plain bytes. Usually they end on a message's end, and are
// handled where they lie.
func (c *Conn) consume(data []byte) {
	c.keep(c.parse(c.joined(data)))
	c.closeIfInputDone()
}

func (c *Conn) joined(data []byte) []byte {
	if c.in == nil || len(c.in.rest) == 0 {
		return data
	}
	c.in.rest = append(c.in.rest, data...)
	return c.in.rest
}

func (c *Conn) parse(data []byte) (rest []byte) {
	for len(data) > 0 && !c.held {
		switch c.phase {
		case phaseSocket:
			rest = c.readFrame(data)
		case phaseHead:
			rest = c.readHead(data)
		case phaseBody:
			rest = c.readBody(data)
		case phaseAnswer:
			return data
		default:
			return nil
		}
		if len(rest) == len(data) {
			break
		}
		data = rest
		c.loop.flushIfFull()
		if len(data) > 0 && c.loop.sliceUsed() {
			c.scheduleInput()
			break
		}
	}
	return data
}

// keep stores the unparsed end of what joined returned.
func (c *Conn) keep(rest []byte) {
	if !c.Open() || c.in == nil && len(rest) == 0 {
		return
	}
	in := c.input()
	switch {
	case len(rest) == 0:
		in.rest = nil
	case len(in.rest) > 0 && len(rest) >= len(in.rest)/2:
		in.rest = rest // rest is at least half of in.rest, so keep that buffer and save a copy
	default:
		in.rest = append([]byte(nil), rest...)
	}
	if len(rest) == 0 && in.opcode == 0 && in.receiver == nil && in.kept == 0 {
		c.releaseInput()
		return
	}
	c.chargeInput()
}

func (c *Conn) chargeInput() {
	in, s := c.in, c.loop.server
	size := len(in.rest) + len(in.fragments) + len(in.body.Data) + in.kept
	grew := size - in.charged
	s.inputBytes.Add(int64(grew))
	in.charged = size
	c.extendInputDeadline(grew)
	if c.phase == phaseAnswer {
		size -= len(in.body.Data) // its handler has it, so closing would not free it
	}
	c.setHolding(size)
	heldTooMuch := c.held && len(in.rest) > s.Limits.PendingBytes.Max
	if heldTooMuch && c.endpoint.MaxBatchBytes > 0 {
		c.marks |= inputPaused
		c.watch()
	}
	switch {
	case heldTooMuch && !c.is(inputPaused),
		c.phase == phaseAnswer && len(in.rest) > s.Limits.PendingBytes.Max+s.Limits.BodyBytes.Max:
		c.Close(OverLimit(s.Limits.PendingBytes))
	case c.phase == phaseAnswer && len(in.rest) <= smallInput: // already being served
	case grew > 0 && size > smallInput && !c.makeRoom(size, 0):
		c.refuseInput()
	}
}

func (c *Conn) releaseInput() {
	if c.in != nil {
		c.loop.server.inputBytes.Add(-int64(c.in.charged))
		c.setHolding(0)
		c.in = nil
	}
}

// progressed restarts the slow-input deadline after a complete message.
func (c *Conn) progressed() {
	if c.in != nil {
		c.in.since, c.in.searched = c.loop.now, 0
	}
}

// readProxy strips a PROXY header, if the balancer sent one.
func (c *Conn) readProxy(data []byte) (rest []byte) {
	data = c.joined(data)
	header, err := request.ParseProxy(data)
	if err != nil {
		c.loop.server.Log.Warn("connection refused", "from", c.Addr(), "cause", err)
		c.Abort(closedRefused)
		return nil
	}
	if header.Undecided {
		c.keep(data)
		return nil
	}
	c.releaseInput()
	c.phase = phaseHead
	if header.Source.IsValid() {
		c.addr = header.Source.As16()
	}
	c.peerKnown(header.Source.IsValid())
	return data[header.Size:]
}
