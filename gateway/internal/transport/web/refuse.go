package web

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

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
	errPanicked   = errors.New(loop.Panicked.Text)
)

// Reject answers with an error and closes, without reading a body.
func (in Incoming) Reject(status int, cause error) { in.RejectWith(status, cause, "") }

// RejectWith is Reject with further header lines, each ending in CRLF.
func (in Incoming) RejectWith(status int, cause error, lines string) {
	var header strings.Builder
	header.WriteString(lines)
	add := func(name, value string) {
		if !strings.Contains(strings.ToLower("\n"+lines), strings.ToLower("\n"+name+":")) {
			header.WriteString(name + ": " + value + "\r\n")
		}
	}
	in.router.cors(in.Head, in.route, add)
	if retriesAsEvent(in.Head, status, cause) {
		body := appendRetryEvent(nil, cause)
		in.Conn.Write(fmt.Appendf(loop.AppendStatus(nil, http.StatusOK),
			"Content-Type: %s\r\nCache-Control: no-store\r\nContent-Length: %d\r\nConnection: close\r\n%s\r\n%s",
			sse.ContentType, len(body), header.String(), body))
		in.Conn.CloseRefused()
		return
	}
	statusHeaders(status, add)
	in.Conn.Refuse(loop.Refusal{Status: status, Cause: cause, Header: header.String(), OmitBody: string(in.Head.Method) == http.MethodHead})
}

// Reject is Incoming's RejectWith. It takes the place of x's response.
func (x *Exchange) Reject(status int, cause error, lines string) {
	x.held = true
	x.conn.Post(func() { x.incoming().RejectWith(status, cause, lines) })
}

func (x *Exchange) incoming() Incoming {
	return Incoming{Conn: x.conn, Head: &x.head, router: x.router, route: x.route}
}

// Error answers with {"result":"error","error":cause}.
func (x *Exchange) Error(status int, cause error) {
	if retriesAsEvent(&x.head, status, cause) {
		x.EventStream()
		x.Response.SetStatusCode(http.StatusOK)
		x.Response.SetBodyRaw(appendRetryEvent(nil, cause))
		return
	}
	x.JSON(status, loop.AppendError(nil, cause))
	x.SetStatus(status)
}

// SetStatus sets the response's status, and the headers that must go with it.
func (x *Exchange) SetStatus(status int) {
	x.Response.SetStatusCode(status)
	statusHeaders(status, x.Response.Header.Set)
}

func statusHeaders(status int, set func(name, value string)) {
	switch status {
	case http.StatusUnauthorized:
		set("WWW-Authenticate", "Bearer")
	case http.StatusUpgradeRequired:
		set("Upgrade", "websocket")
		set("Connection", "Upgrade")
	case http.StatusServiceUnavailable, http.StatusTooManyRequests:
		set("Retry-After", "1")
	}
}

// retriesAsEvent reports whether a failure must go out as an event under status 200.
// An EventSource gives up for good on any other status, and this failure will pass.
func retriesAsEvent(h *request.Head, status int, cause error) bool {
	passes := status == http.StatusServiceUnavailable || status == http.StatusTooManyRequests || errors.Is(cause, auth.ErrNotYetValid)
	return passes && h.FromEventSource()
}

func appendRetryEvent(dst []byte, cause error) []byte {
	return sse.AppendError(sse.AppendRetry(dst, retryAfter), cause.Error())
}
