package loop

import (
	"bytes"
	"errors"
	"net/http"

	"github.com/valyala/fasthttp"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// SetJSON gives r a status and a JSON body, which it keeps.
func SetJSON(r *fasthttp.Response, status int, body []byte) {
	r.SetStatusCode(status)
	r.Header.SetContentType("application/json")
	r.Header.Set("X-Content-Type-Options", "nosniff")
	r.SetBodyRaw(body)
}

// SetError gives r the body of every HTTP refusal: {"result":"error","error":cause}.
func SetError(r *fasthttp.Response, status int, cause error) {
	SetJSON(r, status, append(jsonscan.AppendString([]byte(`{"result":"error","error":`), cause.Error()), '}'))
}

// Respond writes a response that is made on the loop, and releases it.
func (c *Conn) Respond(r *fasthttp.Response) {
	defer fasthttp.ReleaseResponse(r)
	r.Header.SetContentLength(len(r.Body()))
	c.Write(r.Header.Header())
	if !r.SkipBody {
		c.Write(r.Body())
	}
}

// Refuse is Respond, after which the connection closes.
func (c *Conn) Refuse(r *fasthttp.Response) {
	r.SetConnectionClose()
	c.Respond(r)
	c.closeAfterOutput(closedRefused)
}

// Reject is Refuse for a caller that does not have the request's head.
func (c *Conn) Reject(status int, cause error) {
	if in := c.input(); in.receiver != nil {
		in.receiver.Refused(status, cause)
	} else {
		c.refuseUnparsed(in.rest, status, cause)
	}
}

// refuseUnparsed answers a head that is malformed, too long or too slow, of which
// start has arrived. Its origin is not known, and any page may read why it failed.
func (c *Conn) refuseUnparsed(start []byte, status int, cause error) {
	r := fasthttp.AcquireResponse()
	SetError(r, status, cause)
	r.SkipBody = bytes.HasPrefix(start, []byte(http.MethodHead+" "))
	if !c.loop.server.listeners[c.listener].Admin {
		r.Header.Set("Access-Control-Allow-Origin", "*")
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
