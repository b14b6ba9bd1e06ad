package loop

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// Refusal is an error response, after which the connection closes.
type Refusal struct {
	Status int
	Cause  error
	// Header is further lines, each ending in CRLF.
	Header string
	// OmitBody is for a HEAD request.
	OmitBody bool
}

// Refuse answers a request with r and closes the connection.
func (c *Conn) Refuse(r Refusal) {
	c.Write(r.append(nil))
	c.CloseRefused()
}

// CloseRefused is Refuse for a caller that has written the response itself.
func (c *Conn) CloseRefused() { c.closeAfterOutput(closedRefused) }

// Reject is Refuse for a caller that does not have the request's head.
func (c *Conn) Reject(status int, cause error) {
	switch {
	case c.in == nil:
		c.refuseUnparsed(nil, status, cause)
	case c.in.receiver != nil:
		c.in.receiver.Refused(status, cause)
	default:
		c.refuseUnparsed(c.in.rest, status, cause)
	}
}

// refuseUnparsed answers a head that is malformed, too long or too slow, of which
// start has arrived. Its origin is not known, and any page may read why it failed.
func (c *Conn) refuseUnparsed(start []byte, status int, cause error) {
	r := Refusal{Status: status, Cause: cause, OmitBody: bytes.HasPrefix(start, []byte("HEAD "))}
	if !c.loop.server.listeners[c.listener].Admin {
		r.Header = "Access-Control-Allow-Origin: *\r\n"
	}
	c.Refuse(r)
}

// fail ends the connection in the form that its phase calls for.
func (c *Conn) fail(status int, r Reason) {
	if c.phase == phaseHead || c.phase == phaseBody {
		c.Reject(status, errors.New(r.Text))
	} else {
		c.Close(r)
	}
}

// AppendError appends the JSON body of every HTTP refusal.
func AppendError(dst []byte, cause error) []byte {
	return append(jsonscan.AppendString(append(dst, `{"result":"error","error":`...), cause.Error()), '}')
}

// AppendStatus appends a response's status line and its Date.
func AppendStatus(dst []byte, status int) []byte {
	dst = fmt.Appendf(dst, "HTTP/1.1 %d %s\r\nDate: ", status, http.StatusText(status))
	return append(time.Now().UTC().AppendFormat(dst, http.TimeFormat), "\r\n"...)
}

func (r Refusal) append(dst []byte) []byte {
	body := AppendError(nil, r.Cause)
	dst = fmt.Appendf(AppendStatus(dst, r.Status),
		"Content-Type: application/json\r\nX-Content-Type-Options: nosniff\r\nContent-Length: %d\r\nConnection: close\r\n%s\r\n", len(body), r.Header)
	if r.OmitBody {
		return dst
	}
	return append(dst, body...)
}
