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

// Authenticator finds out what a client may do.
type Authenticator interface {
	// Authenticate runs on c's loop and must not block; h is gone after the call.
	// If the answer takes time it returns a Pending. An error is answered with
	// 401, unless it is a StatusError.
	Authenticate(c *loop.Conn, h *request.Head) (*auth.Grant, Pending, error)
	// Token returns the token in a request, or "". Any goroutine may call it.
	Token(h *request.Head) string
	// Adopted runs on c's loop when c has become a WebSocket, a stream or a long
	// poll. It must see to it that c ends when grant does.
	Adopted(c *loop.Conn, grant *auth.Grant)
}

// Pending completes an authentication on a goroutine of its own, while the
// request waits. It must limit its own time. ctx ends if the client leaves.
type Pending func(ctx context.Context) (*auth.Grant, error)

// StatusError is an error that chooses the status of its response.
type StatusError interface {
	error
	HTTPStatus() int
}

// BearerToken returns the token in the Authorization header, or else in ?access_token=.
func BearerToken(h *request.Head) string {
	if scheme, credentials, _ := bytes.Cut(h.Authorization, []byte{' '}); bytes.EqualFold(scheme, []byte("bearer")) {
		return string(bytes.TrimSpace(credentials))
	}
	value, _ := Query(h.Query, "access_token")
	return value
}

// bearerAuth checks bearer tokens. With a nil verifier it admits everyone.
type bearerAuth struct{ verifier *auth.Verifier }

func (b bearerAuth) Authenticate(_ *loop.Conn, h *request.Head) (*auth.Grant, Pending, error) {
	if b.verifier == nil {
		return nil, nil, nil
	}
	grant, err := b.verifier.Verify(BearerToken(h))
	return grant, nil, err
}

func (bearerAuth) Token(h *request.Head) string            { return BearerToken(h) }
func (bearerAuth) Adopted(c *loop.Conn, grant *auth.Grant) { c.ExpireAt(grant.Expires()) }

// admission is the outcome of a route's Access rule: a grant, or a refusal.
type admission struct {
	grant  *auth.Grant
	status int
	err    error
}

// admit applies a route's Access and then dispatches the request.
func (r *Router) admit(c *loop.Conn, h *request.Head, route *Route, rest []byte) {
	access := route.Access
	if h.Upgrade && route.OpenSockets {
		access = Anyone
	}
	if err := r.origins.check(h, access); err != nil {
		r.foreign.Inc()
		r.dispatch(c, h, route, rest, admission{status: http.StatusForbidden, err: err})
		return
	}
	if access == Anyone || access >= Operators || string(h.Method) == http.MethodOptions && !h.Upgrade {
		r.dispatch(c, h, route, rest, admission{})
		return
	}
	if grant, pending, err := r.Auth.Authenticate(c, h); pending != nil {
		r.await(c, h.Clone(), route, bytes.Clone(rest), pending)
	} else {
		r.dispatch(c, h, route, rest, r.judge(access, grant, err))
	}
}

// await holds a request until pending has answered.
func (r *Router) await(c *loop.Conn, h *request.Head, route *Route, rest []byte, pending Pending) {
	ctx, cancel := context.WithCancel(context.Background())
	c.SuspendRequest(cancel)
	r.requests.Go(func() {
		defer cancel()
		var grant *auth.Grant
		var err error
		if !r.server.Metrics.Contain(r.server.Log, "an authentication", func() { grant, err = pending(ctx) }) {
			c.Post(func() { c.Reject(http.StatusInternalServerError, errors.New(loop.Panicked.Text)) })
			return
		}
		c.Post(func() {
			c.ResumeRequest(func() { r.dispatch(c, h, route, rest, r.judge(route.Access, grant, err)) })
		})
	})
}

func (r *Router) judge(access Access, grant *auth.Grant, err error) admission {
	status := http.StatusUnauthorized
	switch chosen, chooses := errors.AsType[StatusError](err); {
	case chooses:
		status = chosen.HTTPStatus()
	case err != nil:
	case access == Admins && !grant.Admin():
		status, err = http.StatusForbidden, errNotAdmin
	default:
		return admission{grant: grant}
	}
	r.unauthorised.Inc()
	return admission{status: status, err: err}
}
