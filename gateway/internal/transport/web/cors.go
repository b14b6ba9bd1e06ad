package web

import (
	"net/http"
	"strings"

	"github.com/valyala/fasthttp"

	"github.com/signalbox-gateway/signalbox/codec/request"
)

const (
	allowedMethods = "GET, HEAD, POST, PUT, DELETE, OPTIONS"
	// usualHeaders is allowed even if a preflight does not ask for it, so that one cached preflight serves most requests.
	usualHeaders = "Authorization, Cache-Control, Content-Type, Last-Event-ID"

	credentialsHint = "a page that sends credentials (withCredentials) needs its origin in --allow-origin"
)

// cors sets the headers that let the page that sent the request read the response.
func (r *Router) cors(h *request.Head, route *Route, header *fasthttp.ResponseHeader) {
	switch fromPage := len(h.Origin) > 0; {
	case route.Access >= Operators:
		return
	case len(r.origins.allowed) == 0:
		header.Set("Access-Control-Allow-Origin", "*")
		if !fromPage || h.Upgrade || sameHost(h) {
			return
		}
		r.hintAtCredentials(h, header)
	default:
		header.Set("Vary", "Origin")
		if !fromPage || !r.origins.trusts(h) {
			return
		}
		header.Set("Access-Control-Allow-Origin", string(h.Origin))
		header.Set("Access-Control-Allow-Credentials", "true")
	}
	header.Set("Access-Control-Expose-Headers", "Allow, Retry-After, WWW-Authenticate")
}

// hintAtCredentials explains why a browser hides a response from a page that sends
// credentials. The gateway cannot always tell that a page does, so the hint is a header of
// every response to a page. It is also logged once, for a request that shows credentials.
func (r *Router) hintAtCredentials(h *request.Head, header *fasthttp.ResponseHeader) {
	header.Set("Signalbox-Hint", credentialsHint)
	if h.Field("cookie") != nil || h.Field("sec-fetch-storage-access") != nil {
		r.credentialsHint.Do(func() { r.server.Log.Warn(credentialsHint, "origin", string(h.Origin)) })
	}
}

func isPreflight(h *request.Head) bool {
	return string(h.Method) == http.MethodOptions && h.Field("access-control-request-method") != nil
}

// options answers OPTIONS. A preflight is granted whatever it asks for: the origin has been
// checked, and a page can read the refusal of a method only if it may send it.
func (x *Exchange) options() {
	granted := func(always, asked string) string {
		return strings.Join(append([]string{always}, x.head.Tokens(asked)...), ", ")
	}
	header := &x.Response.Header
	header.Set("Allow", allowedMethods)
	header.Set("Access-Control-Allow-Methods", granted(allowedMethods, "access-control-request-method"))
	header.Set("Access-Control-Allow-Headers", granted(usualHeaders, "access-control-request-headers"))
	header.Set("Access-Control-Max-Age", "7200")
	header.Set("Vary", "Origin, Access-Control-Request-Method, Access-Control-Request-Headers")
	x.Response.SetStatusCode(http.StatusNoContent)
}
