package loop

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// keepAlive is how long a connection may wait between requests.
const keepAlive = 75 * time.Second

// Router decides about one request head, on the loop, by calling Upgrade,
// ReadBody or Reject. h is gone after the call.
type Router func(c *Conn, h *request.Head)

// Receiver is the session of one HTTP request. It gets exactly one of these
// calls, unless the connection closes first, and then calls Finish or Stream.
type Receiver interface {
	Session
	// Received hands over the whole body.
	Received(body []byte)
	// Refused must Write a response before it returns; the connection then closes.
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
	tooLong := l.server.Limits.HeadBytes
	end, err := request.HeadEnd(data, searched)
	switch {
	case end > tooLong.Max || end == 0 && len(data) > tooLong.Max:
		c.Reject(http.StatusRequestHeaderFieldsTooLarge, tooLong.Refuse())
		return nil
	case err == nil && end == 0:
		c.input().searched = len(data)
		return data
	case err == nil:
		err = l.head.Parse(data[:end])
	}
	if err != nil {
		l.server.badRequests.Inc()
		c.Reject(http.StatusBadRequest, err)
		return nil
	}
	c.progressed()
	if err := c.admissionError(); err != nil {
		c.refuseForNow(&l.head, err)
		return nil
	}
	l.server.listeners[c.listener].Route(c, &l.head)
	l.head = request.Head{}
	return data[end:]
}

// AppendError appends the JSON body of every HTTP refusal.
func AppendError(dst []byte, cause error) []byte {
	return append(jsonscan.AppendString(append(dst, `{"result":"error","error":`...), cause.Error()), '}')
}

func appendRefusal(dst []byte, status int, cause error) []byte {
	body := AppendError(nil, cause)
	return fmt.Appendf(dst, "HTTP/1.1 %d %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\nConnection: close\r\n\r\n%s",
		status, http.StatusText(status), len(body), body)
}

// Reject refuses the request and closes the connection.
func (c *Conn) Reject(status int, cause error) {
	if c.phase == phaseBody {
		c.in.receiver.Refused(status, cause)
	} else {
		c.Write(appendRefusal(nil, status, cause))
	}
	c.CloseRefused()
}

// refuseForNow refuses a request that may well succeed later. An EventSource gives
// up for good on any status but 200, so it gets the cause as an event.
func (c *Conn) refuseForNow(h *request.Head, cause error) {
	if !h.EventStream {
		c.Reject(http.StatusServiceUnavailable, cause)
		return
	}
	const head = "HTTP/1.1 200 OK\r\nContent-Type: " + sse.ContentType + "\r\nAccess-Control-Allow-Origin: *\r\nConnection: close\r\n\r\n"
	c.Write(sse.AppendError([]byte(head), cause.Error()))
	c.CloseRefused()
}

// CloseRefused is Reject for a caller that has written the response itself.
func (c *Conn) CloseRefused() { c.closeAfterOutput(closedRefused) }

// fail ends the connection in the form that its phase calls for.
func (c *Conn) fail(status int, r Reason) {
	if c.phase == phaseHead || c.phase == phaseBody {
		c.Reject(status, errors.New(r.Text))
	} else {
		c.Close(r)
	}
}

// ReadBody collects the request's body on the loop, so that a slow client
// costs no goroutine.
func (c *Conn) ReadBody(h *request.Head, maxBytes int, tooBig *limit.Limit, receiver Receiver) {
	c.phase, c.deadline, c.session = phaseBody, never, receiver
	in := c.input()
	in.receiver, in.bodyLimit = receiver, tooBig
	var err error
	in.body, err = request.NewBody(h, maxBytes)
	if err == nil && h.Continue && !in.body.Complete() {
		c.Write([]byte("HTTP/1.1 100 Continue\r\n\r\n"))
	}
	c.bodyGrew(err)
}

func (c *Conn) readBody(data []byte) (rest []byte) {
	rest, err := c.in.body.Read(data)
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
	if c.phase != phaseAnswer {
		return
	}
	if !reuse || c.is(leaving) || c.is(hangUp) && (c.in == nil || len(c.in.rest) == 0) {
		c.closeAfterOutput(closedAnswered)
		return
	}
	c.endSession()
	c.setEndpoint(c.loop.server.http)
	c.phase, c.deadline = phaseHead, c.loop.now+keepAlive
	if c.ReleaseBody(); c.in != nil {
		c.Resume()
	}
}

// Retain counts a response that waits in memory for the client to read, until
// Finish. If the server has no room for it, the request is refused instead.
func (c *Conn) Retain(bytes int) {
	s := c.loop.server
	if s.inputBytes.Load()+int64(bytes) > int64(s.Limits.TotalPendingBytes.Max) {
		c.Reject(http.StatusServiceUnavailable, s.Limits.TotalPendingBytes.Refuse())
		return
	}
	c.input().response = bytes
	c.chargeInput()
}

// ReleaseBody gives up the request's body, for a response that will be long
// in coming.
func (c *Conn) ReleaseBody() {
	if c.in != nil {
		c.in.body, c.in.receiver, c.in.response = request.Body{}, nil, 0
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
