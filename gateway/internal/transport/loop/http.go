package loop

import (
	"bytes"
	"errors"
	"net/http"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// keepAlive is how long a connection may wait between requests.
const keepAlive = 75 * time.Second

// Router decides about one request head, on the loop, by calling Upgrade,
// ReadBody, BeginAnswer, SuspendRequest or Refuse. h is gone after the call.
type Router func(c *Conn, h *request.Head)

// Receiver is the session of one HTTP request. It gets exactly one of these
// calls, unless the connection closes first, and then calls Finish or Stream.
type Receiver interface {
	Session
	// Received hands over the whole body.
	Received(body []byte)
	// Refused must call Refuse.
	Refused(status int, cause error)
}

func (c *Conn) readHead(data []byte) (rest []byte) {
	if data[0] == '\r' || data[0] == '\n' { // some clients end a body with an extra CRLF
		return data[1:]
	}
	l, searched := c.loop, 0
	if c.in != nil {
		searched = c.in.searched
	}
	end, err := request.HeadEnd(data, searched)
	switch tooLong := l.server.Limits.HeadBytes; {
	case end > tooLong.Max || end == 0 && len(data) > tooLong.Max:
		status := http.StatusRequestHeaderFieldsTooLarge
		if bytes.IndexByte(data[:tooLong.Max], '\n') < 0 {
			status = http.StatusRequestURITooLong
		}
		c.refuseUnparsed(data, status, tooLong.Refuse())
		return nil
	case err == nil && end == 0:
		c.input().searched = len(data)
		return data
	case err == nil:
		err = l.head.Parse(data[:end])
	}
	if err != nil {
		c.loop.server.badRequests.Inc()
		c.refuseUnparsed(data, http.StatusBadRequest, err)
		return nil
	}
	c.progressed()
	c.closeTab() // this request may be another user's
	l.server.listeners[c.listener].Route(c, &l.head)
	l.head = request.Head{}
	return data[end:]
}

// BeginAnswer takes the place of ReadBody for a request without a body, which its Router is about to answer.
// If that then turns out to need a Receiver, ReadBody may still follow.
func (c *Conn) BeginAnswer() { c.phase, c.deadline = phaseAnswer, never }

// ReadBody reads the request's body on the loop, so that a slow client costs no
// goroutine. Without keep, it only checks the framing and the limit.
func (c *Conn) ReadBody(h *request.Head, keep bool, maxBytes int, tooBig *limit.Limit, receiver Receiver) {
	c.phase, c.deadline, c.session = phaseBody, never, receiver
	in := c.input()
	in.receiver, in.bodyLimit = receiver, tooBig
	var err error
	in.body, err = request.NewBody(h, maxBytes)
	in.body.Discard = !keep
	if err == nil && h.Continue && !in.body.Complete() {
		c.Write([]byte("HTTP/1.1 100 Continue\r\n\r\n"))
	}
	c.bodyGrew(err)
}

func (c *Conn) readBody(data []byte) (rest []byte) {
	body := &c.in.body
	before := body.Size
	rest, err := body.Read(data)
	if body.Discard { // for bytes that are kept, chargeInput does this
		c.extendInputDeadline(int(body.Size - before))
	}
	c.bodyGrew(err)
	return rest
}

func (c *Conn) bodyGrew(err error) {
	switch in := c.in; {
	case errors.Is(err, request.ErrTooLarge):
		c.Reject(http.StatusRequestEntityTooLarge, in.bodyLimit.Refuse())
	case err != nil:
		c.loop.server.badRequests.Inc()
		c.Reject(http.StatusBadRequest, err)
	case in.body.Complete():
		// The body stays in c.in, and counts towards --max-total-pending-bytes, until it is answered.
		c.phase = phaseAnswer
		in.receiver.Received(in.body.Data)
	}
}

// Finish ends a response that has been written. The session is closed, and the
// connection too unless it is to be reused.
func (c *Conn) Finish(reuse bool) {
	if c.phase != phaseAnswer && c.phase != phaseBody {
		return
	}
	if c.is(viaProxy) { // between requests, the connection is the proxy's own
		c.loop.server.admission.releaseAddress(c)
		c.closeTab()
	}
	if !reuse || c.phase == phaseBody || c.is(leaving) {
		c.closeAfterOutput(closedAnswered)
		return
	}
	c.endSession()
	c.setEndpoint(c.loop.server.http)
	c.phase, c.deadline = phaseHead, c.loop.now+keepAlive
	c.ReleaseBody()
	c.Resume() // which also closes, once a client that has left has no more requests waiting
}

// Retain counts a response that waits in memory for the client to read, until
// Finish. If the server has no room for it, the request is refused instead.
func (c *Conn) Retain(bytes int) {
	if !c.makeRoom(bytes, bytes) {
		over, status := c.inputLimit(bytes)
		c.Reject(status, over.Refuse())
		return
	}
	c.input().kept = bytes
	c.chargeInput()
}

// ReleaseBody gives up the request's body, for a response that will be long
// in coming.
func (c *Conn) ReleaseBody() {
	if c.in != nil {
		c.in.body, c.in.receiver, c.in.kept = request.Body{}, nil, 0
		c.keep(c.in.rest)
	}
}

// Stream turns a response whose head has been written into one that lasts as
// long as the connection.
func (c *Conn) Stream(e *Endpoint) {
	if c.phase == phaseAnswer {
		c.phase, c.deadline = phaseStream, c.loop.now+c.loop.server.PingInterval
		c.setEndpoint(e)
		c.releaseInput()
	}
}

// SuspendRequest leaves a request undecided after its Router has returned. Input
// waits until ResumeRequest. Until then waiting is the connection's session, and
// gets no call of Received.
func (c *Conn) SuspendRequest(waiting Receiver) {
	c.phase, c.deadline, c.session = phaseAnswer, never, waiting
	c.input().receiver = waiting
}

// ResumeRequest calls route, which must decide about the request as a Router
// does, and then goes on with the input that has arrived meanwhile.
func (c *Conn) ResumeRequest(route func()) {
	c.phase, c.session = phaseHead, nil
	c.in.receiver, c.in.since = nil, c.loop.now
	route()
	c.consume(nil)
}
