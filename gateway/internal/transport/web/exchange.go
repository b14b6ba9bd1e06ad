package web

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/valyala/fasthttp"

	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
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
	// Path is the route's part of the path, still percent-encoded. Request has the
	// headers and the body, and no URL.
	Path string
	// Grant is the token's, if the route's Access asked for one.
	Grant *auth.Grant
	// Account is that of the grant's user, and may be nil.
	Account *limit.Account
	// OnSent, if set, runs on the loop when the whole response is about to be written
	// to a client that has not closed its side.
	OnSent func()

	router *Router
	route  *Route
	conn   *loop.Conn
	head   request.Head
	addr   netip.Addr

	ctx     context.Context
	cancel  context.CancelFunc
	drained chan struct{}
	out     []byte
	started bool // the route's function has been called; only the loop uses it
	held    bool // the response has been handed to the loop
}

// receiver implements loop.Receiver, and keeps those methods out of Exchange's own.
type receiver Exchange

// maxDiscard is the largest unused body that is worth waiting for, so that the connection
// can be reused. A request with a larger one is answered at once and closed.
const maxDiscard = 64 << 10

// exchange reads the request's body and has the route answer.
func (in Incoming) exchange() {
	if in.route.Screen != nil && in.bodyUse() == loop.KeepBody {
		if status, err := in.route.Screen(in); err != nil {
			in.Reject(status, err)
			return
		}
	}
	x := &Exchange{Path: string(in.Path), Grant: in.Grant, router: in.router, route: in.route, conn: in.Conn, addr: in.Conn.Addr()}
	x.Account = in.Conn.Account()
	x.head = *in.Head.Clone()
	x.head.Close = in.Head.Close
	x.ctx, x.cancel = context.WithCancel(context.Background())
	tooBig, maxBody := in.route.TooBig, in.route.MaxBody
	if tooBig == nil {
		tooBig = in.router.server.Limits.BodyBytes
		maxBody = tooBig.Max
	}
	use := in.bodyUse()
	x.head.Close = x.head.Close || use == loop.UnwantedBody
	in.Conn.ReadBody(in.Head, use, maxBody, tooBig, (*receiver)(x))
	if use == loop.UnwantedBody && in.Conn.Open() {
		(*receiver)(x).Received(nil)
	}
}

func (in Incoming) bodyUse() loop.BodyUse {
	switch h := in.Head; {
	case slices.Contains(in.route.BodyMethods, string(h.Method)):
		return loop.KeepBody
	case string(h.Method) == http.MethodGet, string(h.Method) == http.MethodDelete:
		// Wait for the whole body: a GET may become a stream, and an incomplete DELETE must have no effect.
		return loop.DiscardBody
	case h.Length > maxDiscard || h.Continue && h.HasBody():
		return loop.UnwantedBody
	}
	return loop.DiscardBody
}

func (r *receiver) Message([]byte, bool) {}
func (r *receiver) Closed()              { r.cancel() }
func (r *receiver) Drained()             { close(r.drained) }

func (r *receiver) Received(body []byte) {
	if !r.started {
		r.started = true
		r.router.requests.Go(func() { (*Exchange)(r).serve(body) })
	}
}

func (r *receiver) Refused(status int, cause error) {
	(*Exchange)(r).incoming().Reject(status, cause)
}

func (x *Exchange) serve(body []byte) {
	x.Request, x.Response = fasthttp.AcquireRequest(), fasthttp.AcquireResponse()
	defer fasthttp.ReleaseRequest(x.Request)
	defer fasthttp.ReleaseResponse(x.Response)
	s := x.router.server
	if !s.Metrics.Contain(s.Log, "an HTTP handler", func() { x.handle(body); x.respond() }) {
		x.conn.Post(func() { x.conn.Reject(http.StatusInternalServerError, errPanicked) })
	}
}

func (x *Exchange) handle(body []byte) {
	x.router.cors(&x.head, x.route, x.Response.Header.Set)
	x.fillRequest(body)
	switch {
	case x.Method() == http.MethodOptions && x.route.Access < Operators && (x.route != notFound || isPreflight(&x.head)):
		x.options()
	case x.route.Access == Operators && !x.route.AnyOrigin && x.fromAnotherSite():
		x.router.foreign.Inc()
		x.Error(http.StatusForbidden, errAdminOrigin)
	case x.route.Request == nil:
		x.Error(http.StatusUpgradeRequired, errSocketOnly)
	default:
		x.route.Request(x)
	}
}

// fillRequest copies the head that has been parsed, so that no second parser can
// judge it differently.
func (x *Exchange) fillRequest(body []byte) {
	header := &x.Request.Header
	header.SetMethodBytes(x.head.Method)
	for name, value := range x.head.Fields() {
		header.AddBytesKV(name, value)
	}
	x.Request.SetBodyRaw(body)
}

// fromAnotherSite catches what browsers send without Origin, such as images
// and frames. Following a link to the dashboard is fine.
func (x *Exchange) fromAnotherSite() bool {
	site := string(x.Request.Header.Peek("Sec-Fetch-Site"))
	opened := x.Path == "/" && string(x.Request.Header.Peek("Sec-Fetch-Dest")) == "document"
	return site != "" && site != "same-origin" && site != "none" && !opened
}

// Context ends when the client has gone or the gateway has stopped.
func (x *Exchange) Context() context.Context { return x.ctx }

// Conn returns the client's connection. Only its Loop and Post may be used off the loop.
func (x *Exchange) Conn() *loop.Conn { return x.conn }

// ClientClosed reports whether the client has closed its side of the connection.
// It may still be reading. The call blocks until the connection's loop has looked.
func (x *Exchange) ClientClosed() bool {
	closed := make(chan bool, 1)
	x.conn.Post(func() { closed <- x.conn.PeerClosed() })
	select {
	case answer := <-closed:
		return answer
	case <-x.ctx.Done():
		return true
	}
}

// Method returns the request's method.
func (x *Exchange) Method() string { return string(x.head.Method) }

// Query returns a parameter of the URL.
func (x *Exchange) Query(name string) (value string, found bool) { return Query(x.head.Query, name) }

// WantsStream reports whether the client accepts server-sent events, as an
// EventSource says.
func (x *Exchange) WantsStream() bool { return x.head.EventStream }

// FromEventSource reports whether the client would give up on any status but 200.
func (x *Exchange) FromEventSource() bool { return x.head.FromEventSource() }

// Addr returns the client's address.
func (x *Exchange) Addr() netip.Addr { return x.addr }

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
