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
	// query, the body, and the headers other than Host and those about the body's framing.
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

	ctx      context.Context
	cancel   context.CancelFunc
	served   *fasthttp.RequestCtx
	wire     wire
	started  bool // the route's function has been called; only the loop uses it
	onLoop   bool // that function is Try
	declined bool // by Try
	held     bool // the response has been handed to the loop
	reuse    bool // another request may follow the response
}

// receiver implements loop.Receiver, and keeps those methods out of Exchange's own.
type receiver Exchange

// maxDiscard is the largest unused body that is worth waiting for, so that the connection
// can be reused. A request with a larger one is answered at once and closed.
const maxDiscard = 64 << 10

// exchange reads the request's body and has the route answer.
func (in Incoming) exchange() {
	method := string(in.Head.Method)
	keep := slices.Contains(in.route.BodyMethods, method)
	if keep && in.route.Screen != nil {
		if status, err := in.route.Screen(in); err != nil {
			in.Reject(status, err)
			return
		}
	}
	if !in.Head.HasBody() {
		in.Conn.BeginAnswer()
		if in.try(nil) {
			return
		}
	}
	x := new(in.newExchange(in.Head.Clone()))
	tooBig, maxBody := in.route.TooBig, in.route.MaxBody
	if tooBig == nil {
		tooBig = in.router.server.Limits.BodyBytes
		maxBody = tooBig.Max
	}
	// A GET may become a stream, and an incomplete DELETE must have no effect, so those wait for any body.
	awaited := keep || method == http.MethodGet || method == http.MethodDelete
	unwanted := !awaited && (x.head.Length > maxDiscard || x.head.Continue && x.head.HasBody())
	x.head.Close = x.head.Close || unwanted
	x.head.Continue = x.head.Continue && !unwanted
	in.Conn.ReadBody(&x.head, keep, maxBody, tooBig, (*receiver)(x))
	if unwanted && in.Conn.Open() {
		(*receiver)(x).Received(nil)
	}
}

func (in Incoming) newExchange(head request.Head) Exchange {
	return Exchange{
		Path: string(in.Path), Grant: in.Grant, Account: in.Conn.Account(),
		router: in.router, route: in.route, conn: in.Conn, head: head, addr: in.Conn.Addr(),
	}
}

func (r *receiver) Message([]byte, bool) {}
func (r *receiver) Drained()             { close(r.wire.drained) }

func (r *receiver) Received(body []byte) {
	if r.started {
		return
	}
	r.started = true
	x := (*Exchange)(r)
	if x.HasBody() && x.route.Try != nil && x.incoming().try(body) { // one without a body was offered in exchange
		return
	}
	x.ctx, x.cancel = context.WithCancel(context.Background())
	x.router.requests.Go(func() {
		growStack(0)
		x.serve(body)
	})
}

func (r *receiver) Closed() {
	if r.cancel != nil {
		r.cancel()
	}
}

func (r *receiver) Refused(status int, cause error) {
	(*Exchange)(r).incoming().Reject(status, cause)
}

func (x *Exchange) handle() {
	x.router.cors(&x.head, x.route, &x.Response.Header)
	switch {
	case x.Method() == http.MethodOptions && x.route.Access < Operators && (x.route != notFound || isPreflight(&x.head)):
		x.options()
	case x.route.Access == Operators && !x.route.AnyOrigin && x.fromAnotherSite():
		x.router.foreign.Inc()
		x.Error(http.StatusForbidden, errAdminOrigin)
	case x.route.Request == nil:
		x.Error(http.StatusUpgradeRequired, errSocketOnly)
	case x.onLoop:
		x.declined = !x.route.Try(x)
	default:
		x.route.Request(x)
	}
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
	x.post(func() { closed <- x.conn.PeerClosed() })
	select {
	case answer := <-closed:
		return answer
	case <-x.ctx.Done():
		return true
	}
}

// Method returns the request's method.
func (x *Exchange) Method() string { return string(x.head.Method) }

// WantsStream reports whether the client accepts server-sent events, as an
// EventSource says.
func (x *Exchange) WantsStream() bool { return x.head.AcceptsEvents() }

// LastEventID returns the id with which an EventSource resumes, or "". A polyfill
// puts it in the query, because the header would cost it a CORS preflight.
func (x *Exchange) LastEventID() string {
	if id := x.Request.Header.Peek("Last-Event-ID"); len(id) > 0 {
		return string(id)
	}
	id, _ := x.Query("lastEventId")
	return id
}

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
func (x *Exchange) JSON(status int, body []byte) { loop.SetJSON(x.Response, status, body) }
