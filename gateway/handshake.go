package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// AdmitFunc decides about a client that has passed the gateway's own checks of
// origin and token. It runs on a goroutine of its own and may block. The request's
// context ends after Config.HeadTimeout, or when the gateway stops.
//
// It returns nil to let the client in, and a *Refusal to answer with a status. Any
// other error, like a panic, is logged and answered with 500, or with 503 once the
// context has ended.
type AdmitFunc func(h *Handshake) error

// Handshake is a request to a mounted path that has not been answered yet.
type Handshake struct {
	// Request has no body. The OpenFunc gets this field's last value, so an AdmitFunc
	// can pass on what it has learnt with Request.WithContext.
	Request *http.Request
	// Subject is the "sub" of the client's token, if any.
	Subject string
	// Offered is the subprotocols that a WebSocket client has asked for, its favourite first.
	Offered []string
	// Subprotocol is the one that will be answered, or "" for none. It starts as the
	// choice from SocketOptions.Subprotocols, and may be set to any of Offered.
	Subprotocol string
}

// Refusal is an AdmitFunc's answer to a client that may not connect.
type Refusal struct {
	// Status is from 400 to 599. The default is 403.
	Status int
	// Message goes in the "error" of the JSON body. The default is the status's name.
	Message string
	// Header is added to the response, as for Retry-After or WWW-Authenticate.
	Header http.Header
}

func (r *Refusal) Error() string { return cmp.Or(r.Message, http.StatusText(r.status()), "refused") }

func (r *Refusal) status() int { return cmp.Or(r.Status, http.StatusForbidden) }

// framingHeaders is the headers of a refusal that are the gateway's to write.
var framingHeaders = []string{"Connection", "Content-Encoding", "Content-Length", "Content-Type", "Date", "Transfer-Encoding"}

// lines returns Header as it is sent. net/http drops bad names and line breaks.
func (r *Refusal) lines() string {
	header := r.Header.Clone()
	maps.DeleteFunc(header, func(name string, _ []string) bool {
		return slices.Contains(framingHeaders, http.CanonicalHeaderKey(name))
	})
	var lines strings.Builder
	_ = header.Write(&lines) // a Builder takes everything
	return lines.String()
}

func newHandshake(in web.Incoming, supported []string) *Handshake {
	h := &Handshake{Request: in.StandardRequest(), Subject: in.Grant.Subject(), Offered: in.Head.Subprotocols()}
	if i := slices.IndexFunc(supported, func(name string) bool { return slices.Contains(h.Offered, name) }); i >= 0 {
		h.Subprotocol = supported[i]
	}
	return h
}

// admit rejects a handshake or calls accept, on the loop in both cases.
func (g *Gateway) admit(admit AdmitFunc, in web.Incoming, h *Handshake, accept func(web.Incoming, *Handshake)) {
	if admit == nil {
		accept(in, h)
		return
	}
	in.Await(func(ctx context.Context) func(web.Incoming) {
		if refusal := g.runAdmitFunc(ctx, admit, h); refusal != nil {
			lines := refusal.lines()
			return func(in web.Incoming) { in.RejectWith(refusal.status(), refusal, lines) }
		}
		return func(in web.Incoming) { accept(in, h) }
	})
}

// admitStream answers a refused request, and reports whether it was admitted.
func (g *Gateway) admitStream(admit AdmitFunc, x *web.Exchange, h *Handshake) bool {
	if admit == nil {
		return true
	}
	refusal := g.runAdmitFunc(x.Context(), admit, h)
	if refusal != nil {
		x.Reject(refusal.status(), refusal, refusal.lines())
	}
	return refusal == nil
}

// runAdmitFunc returns nil if admit lets the client in. Any result other than a valid Refusal is logged, and
// becomes a 500, or a 503 once ctx has ended.
func (g *Gateway) runAdmitFunc(ctx context.Context, admit AdmitFunc, h *Handshake) *Refusal {
	path, offered := h.Request.URL.Path, slices.Clone(h.Offered)
	ctx, cancel := context.WithTimeout(ctx, g.node.Server.HeadTimeout)
	defer cancel()
	h.Request = h.Request.WithContext(ctx)
	err := admit(h)
	switch refusal, refused := errors.AsType[*Refusal](err); {
	case refused && refusal.status() >= 400 && refusal.status() <= 599:
		return refusal
	case refused:
		err = fmt.Errorf("a refusal cannot have status %d", refusal.Status)
	case err != nil:
	case h.Subprotocol != "" && !slices.Contains(offered, h.Subprotocol):
		err = fmt.Errorf("the client has not offered the subprotocol %q", h.Subprotocol)
	default:
		h.Request = h.Request.WithContext(context.WithoutCancel(h.Request.Context()))
		return nil
	}
	g.node.Server.Log.Error("a mounted handler's Admit failed", "path", path, "cause", err)
	if ctx.Err() != nil {
		return &Refusal{Status: http.StatusServiceUnavailable}
	}
	return &Refusal{Status: http.StatusInternalServerError}
}
