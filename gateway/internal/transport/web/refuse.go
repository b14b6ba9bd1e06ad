package web

import (
	"errors"
	"net/http"
	"net/textproto"
	"strings"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/codec/sse"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// retryAfter is when an EventSource should come back after a passing failure.
const retryAfter = 3 * time.Second

var (
	errNotFound   = errors.New("nothing is served at this path")
	errNoSocket   = errors.New("this path does not take WebSocket connections")
	errSocketOnly = errors.New(`this path takes WebSocket connections only, and the request lacks "Upgrade: websocket"`)
)

// Reject answers with an error and closes, without reading a body.
func (in Incoming) Reject(status int, cause error) { in.RejectWith(status, cause, "") }

// RejectWith is Reject with further header lines, each ending in CRLF.
func (in Incoming) RejectWith(status int, cause error, lines string) {
	r := fasthttp.AcquireResponse()
	in.router.cors(in.Head, in.route, &r.Header)
	setError(r, in.Head, status, cause)
	setLines(&r.Header, lines)
	r.SkipBody = string(in.Head.Method) == http.MethodHead
	in.Conn.Refuse(r)
}

// setLines adds header lines, which replace the fields of the same names.
func setLines(header *fasthttp.ResponseHeader, lines string) {
	for line := range strings.Lines(lines) {
		name, _, _ := strings.Cut(line, ":")
		header.Del(name)
	}
	for line := range strings.Lines(lines) {
		name, value, _ := strings.Cut(line, ":")
		header.Add(name, textproto.TrimString(value))
	}
}

// Reject is Incoming's RejectWith. It takes the place of x's response.
func (x *Exchange) Reject(status int, cause error, lines string) {
	x.held = true
	x.post(func() { x.incoming().RejectWith(status, cause, lines) })
}

func (x *Exchange) incoming() Incoming {
	return Incoming{Conn: x.conn, Head: &x.head, Path: []byte(x.Path), Grant: x.Grant, router: x.router, route: x.route}
}

// Error answers with {"result":"error","error":cause}.
func (x *Exchange) Error(status int, cause error) { setError(x.Response, &x.head, status, cause) }

// setError sends a failure that will pass as an event under status 200, if the client is
// an EventSource. On any other status it would give up for good.
func setError(r *fasthttp.Response, h *request.Head, status int, cause error) {
	passes := status == http.StatusServiceUnavailable || status == http.StatusTooManyRequests || errors.Is(cause, auth.ErrNotYetValid)
	if passes && h.FromEventSource() {
		setEventStream(r)
		r.SetStatusCode(http.StatusOK)
		r.SetBodyRaw(sse.AppendError(sse.AppendRetry(nil, retryAfter), cause.Error()))
		return
	}
	loop.SetError(r, status, cause)
	setStatus(r, status)
}

// SetStatus sets the response's status, and the headers that must go with it.
func (x *Exchange) SetStatus(status int) { setStatus(x.Response, status) }

func setStatus(r *fasthttp.Response, status int) {
	r.SetStatusCode(status)
	switch status {
	case http.StatusUnauthorized:
		r.Header.Set("WWW-Authenticate", "Bearer")
	case http.StatusUpgradeRequired:
		r.Header.Set("Upgrade", "websocket")
		r.Header.Set("Connection", "Upgrade")
	case http.StatusServiceUnavailable, http.StatusTooManyRequests:
		r.Header.Set("Retry-After", "1")
	}
}
