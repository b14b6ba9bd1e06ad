package web

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/valyala/fasthttp"

	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Exchange is one HTTP request and its response. The loop has already
// collected the body; the response is sent when the route's function returns,
// and nothing here may be kept after that.
//
// A response body set as a stream is read at the client's pace.
type Exchange struct {
	Request  *fasthttp.Request
	Response *fasthttp.Response
	// Path is the route's part of the path, still percent-encoded. Request's
	// own Path resolves %2F and "..", so it must not be routed or authorised on.
	Path string
	// Grant is the token's, if the route's Access asked for one.
	Grant *auth.Grant

	router *Router
	route  *Route
	conn   *loop.Conn
	head   request.Head

	ctx     context.Context
	cancel  context.CancelFunc
	drained chan struct{}
	out     []byte
	held    bool // the response has been handed to a session
}

// receiver implements loop.Receiver, and keeps those methods out of Exchange's own.
type receiver Exchange

func (r *Router) exchange(c *loop.Conn, h *request.Head, route *Route, rest []byte, a admission) {
	r.served.Inc()
	x := &Exchange{router: r, route: route, conn: c, Path: string(rest)}
	_ = x.head.Parse(bytes.Clone(h.Raw)) // it parsed a moment ago
	if a.err != nil {
		(*receiver)(x).Refused(a.status, a.err)
		c.CloseRefused()
		return
	}
	x.Grant = a.grant
	x.ctx, x.cancel = context.WithCancel(context.Background())
	tooBig, maxBody := route.TooBig, route.MaxBody
	if tooBig == nil {
		tooBig = r.server.Limits.BodyBytes
		maxBody = tooBig.Max
	}
	c.ReadBody(h, maxBody, tooBig, (*receiver)(x))
}

func (r *receiver) Message([]byte, bool) {}
func (r *receiver) Closed()              { r.cancel() }
func (r *receiver) Drained()             { close(r.drained) }

func (r *receiver) Received(body []byte) {
	r.router.requests.Go(func() { (*Exchange)(r).serve(body) })
}

func (r *receiver) Refused(status int, cause error) {
	x := (*Exchange)(r)
	x.Response = new(fasthttp.Response)
	x.cors()
	x.Error(status, cause)
	x.Response.SetConnectionClose()
	x.Response.SkipBody = x.Method() == http.MethodHead
	x.conn.Write([]byte(x.Response.String()))
}

// headReader gives fasthttp a head that has already been read.
type headReader struct {
	raw      bytes.Reader
	buffered *bufio.Reader
}

var headReaders = sync.Pool{New: func() any { return &headReader{buffered: bufio.NewReader(nil)} }}

func (x *Exchange) serve(body []byte) {
	x.Request, x.Response = fasthttp.AcquireRequest(), fasthttp.AcquireResponse()
	defer fasthttp.ReleaseRequest(x.Request)
	defer fasthttp.ReleaseResponse(x.Response)
	s := x.router.server
	if !s.Metrics.Contain(s.Log, "an HTTP handler", func() { x.handle(body); x.respond() }) {
		x.conn.Post(func() { x.conn.Reject(http.StatusInternalServerError, errors.New(loop.Panicked.Text)) })
	}
}

func (x *Exchange) handle(body []byte) {
	x.cors()
	switch err := x.readHeader(); {
	case err != nil:
		x.Error(http.StatusBadRequest, errors.New("malformed request head"))
		x.Response.SetConnectionClose()
	case x.Method() == http.MethodOptions && x.route.Access < Operators:
		x.preflight()
	case x.route.Access == Operators && x.fromAnotherSite():
		x.router.foreign.Inc()
		x.Error(http.StatusForbidden, errAdminOrigin)
	case x.route.Request == nil:
		x.Response.Header.Set("Upgrade", "websocket")
		x.Error(http.StatusUpgradeRequired, errSocketOnly)
	default:
		x.Request.SetBodyRaw(body)
		x.route.Request(x)
	}
}

func (x *Exchange) readHeader() error {
	pooled := headReaders.Get().(*headReader)
	defer headReaders.Put(pooled)
	pooled.raw.Reset(x.head.Raw)
	pooled.buffered.Reset(&pooled.raw)
	// fasthttp needs the head in the buffer at once; this is pooled itself if it fits.
	return x.Request.Header.Read(bufio.NewReaderSize(pooled.buffered, len(x.head.Raw)))
}

// fromAnotherSite catches what browsers send without Origin, such as images
// and frames. Following a link to the dashboard is fine.
func (x *Exchange) fromAnotherSite() bool {
	site := string(x.Request.Header.Peek("Sec-Fetch-Site"))
	opened := string(x.head.Path) == "/" && string(x.Request.Header.Peek("Sec-Fetch-Dest")) == "document"
	return site != "" && site != "same-origin" && site != "none" && !opened
}

// Context ends when the client has gone or the gateway has stopped.
func (x *Exchange) Context() context.Context { return x.ctx }

// Method returns the request's method.
func (x *Exchange) Method() string { return string(x.head.Method) }

// Query returns a parameter of the URL.
func (x *Exchange) Query(name string) (value string, found bool) { return Query(x.head.Query, name) }

// WantsStream reports whether the client accepts server-sent events, as an
// EventSource says.
func (x *Exchange) WantsStream() bool { return x.head.EventStream }

// Token returns the bearer token, or "".
func (x *Exchange) Token() string { return x.router.Auth.Token(&x.head) }

// Allow reports whether the method is one of those given, and answers 405 if not.
func (x *Exchange) Allow(methods ...string) bool {
	if slices.Contains(methods, x.Method()) {
		return true
	}
	allowed := strings.Join(methods, ", ")
	x.Response.Header.Set("Allow", allowed)
	x.Error(http.StatusMethodNotAllowed, fmt.Errorf("this path takes %s", allowed))
	return false
}

// JSON answers with body, which it keeps.
func (x *Exchange) JSON(status int, body []byte) {
	x.Response.SetStatusCode(status)
	x.Response.Header.SetContentType("application/json")
	x.Response.Header.Set("X-Content-Type-Options", "nosniff")
	x.Response.SetBodyRaw(body)
}

// Error answers with {"result":"error","error":cause}.
func (x *Exchange) Error(status int, cause error) {
	if status == http.StatusUnauthorized {
		x.Response.Header.Set("WWW-Authenticate", "Bearer")
	}
	x.JSON(status, loop.AppendError(nil, cause))
}
