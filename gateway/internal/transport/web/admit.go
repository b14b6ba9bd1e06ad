package web

import (
	"bytes"
	"context"
	"errors"
	"net/http"

	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

var errNotAdmin = errors.New("this path needs a token with the admin claim, and a gateway with authorisation on")

// Incoming is a request of which only the head has been read. It belongs to the
// connection's loop, and its bytes are gone when the function that got it returns.
type Incoming struct {
	Conn *loop.Conn
	Head *request.Head
	// Path is the route's part of the path, still percent-encoded.
	Path []byte
	// Grant is the token's, if the route's Access asked for one.
	Grant *auth.Grant

	router *Router
	route  *Route
}

// Query returns a parameter of the URL.
func (in Incoming) Query(name string) (value string, found bool) { return Query(in.Head.Query, name) }

// Credentials returns what the client shows to get in. It refers to the head's bytes.
func (in Incoming) Credentials() auth.Request {
	return auth.Request{Token: in.Token(), Head: in.Head.Raw, Addr: in.Conn.Addr(), Secure: in.secure()}
}

// Token returns the bearer token, or "". It prefers the Authorization header to ?access_token=.
func (in Incoming) Token() string {
	if scheme, credentials, _ := bytes.Cut(in.Head.Authorization, []byte{' '}); bytes.EqualFold(scheme, []byte("bearer")) {
		return string(bytes.TrimSpace(credentials))
	}
	value, _ := in.Query("access_token")
	return value
}

// admit applies the route's Access, and dispatches a request that passes it.
func (in Incoming) admit() {
	h, access := in.Head, in.route.Access
	if err := in.router.origins.check(h, in.route); err != nil {
		in.router.foreign.Inc()
		in.Reject(http.StatusForbidden, err)
		return
	}
	if access == Anyone || access >= Operators || h.Upgrade && in.route.OpenSockets || string(h.Method) == http.MethodOptions {
		in.dispatch()
		return
	}
	in.Authorise(Incoming.dispatch)
}

// Authorise checks the client's credentials, waiting off the loop if need be. It
// either rejects the request or calls then on the loop, with Grant set.
func (in Incoming) Authorise(then func(Incoming)) {
	verifier := in.router.verifier
	if verifier == nil {
		in.authorised(nil, nil, then)
		return
	}
	credentials := in.Credentials()
	if grant, err := verifier.Admit(credentials); !errors.Is(err, auth.ErrWait) {
		in.authorised(grant, err, then)
		return
	}
	_, resume := in.suspend()
	verifier.Await(credentials, func(grant *auth.Grant, err error) {
		resume(func(in Incoming) { in.authorised(grant, err, then) })
	})
}

// authorised counts the connection for its user, and calls then unless there is a reason to refuse.
func (in Incoming) authorised(grant *auth.Grant, err error, then func(Incoming)) {
	status := http.StatusForbidden
	switch {
	case err != nil:
		status = auth.Status(err)
	case in.route.Access == Admins && !grant.Admin():
		err = errNotAdmin
	default:
		status, err = http.StatusTooManyRequests, in.Conn.Claim(grant)
	}
	if err == nil {
		in.Grant = grant
		then(in)
		return
	}
	if status == http.StatusUnauthorized || status == http.StatusForbidden {
		in.router.unauthorised.Inc()
	}
	in.Reject(status, err)
}

// Await leaves the request undecided while work runs on a goroutine of its own, with a
// context that ends with the connection. What work returns then decides, on the loop.
func (in Incoming) Await(work func(context.Context) (then func(Incoming))) {
	ctx, resume := in.suspend()
	s := in.router.server
	in.router.requests.Go(func() {
		then := func(in Incoming) { in.Reject(http.StatusInternalServerError, loop.ErrPanicked) }
		s.Metrics.Contain(s.Log, "a request's admission", func() { then = work(ctx) })
		resume(then)
	})
}

// suspend holds the request until resume, which any goroutine may call once.
func (in Incoming) suspend() (ctx context.Context, resume func(then func(Incoming))) {
	s := &suspended{Incoming: in}
	s.Head, s.Path = new(in.Head.Clone()), bytes.Clone(in.Path)
	ctx, s.cancel = context.WithCancel(context.Background())
	s.Conn.SuspendRequest(s)
	return ctx, func(then func(Incoming)) {
		s.Conn.Post(func() {
			s.cancel()
			s.Conn.ResumeRequest(func() { then(s.Incoming) })
		})
	}
}

// suspended is the session of a request that waits for a decision.
type suspended struct {
	Incoming
	cancel context.CancelFunc
}

func (s *suspended) Message([]byte, bool)            {}
func (s *suspended) Received([]byte)                 {}
func (s *suspended) Closed()                         { s.cancel() }
func (s *suspended) Refused(status int, cause error) { s.Reject(status, cause) }
func (s *suspended) Interrupted(r loop.Reason) {
	s.Reject(http.StatusServiceUnavailable, errors.New(r.Text))
}

// bind makes a connection last no longer than its grant, and findable by its user.
func bind(c *loop.Conn, grant *auth.Grant) {
	c.ExpireAt(grant.Expires())
	c.Identify(grant)
}

// findClient takes the client's address from a trusted proxy's headers. A proxy may
// reuse a connection for another client, so this is done for each request.
func (in Incoming) findClient() {
	if in.Conn.ViaProxy() {
		in.Conn.SetClientAddr(in.Head.ForwardedClient(in.router.server.HTTPProxies))
	}
}

// secure reports whether the client used TLS, to the gateway or to a trusted proxy.
func (in Incoming) secure() bool {
	if in.Conn.ViaProxy() {
		if secure, said := in.Head.ForwardedTLS(); said {
			return secure
		}
	}
	return in.Conn.Secure()
}
