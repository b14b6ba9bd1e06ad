package web

import (
	"errors"
	"net/http"
	"net/netip"
	"net/url"

	"github.com/signalbox-gateway/signalbox/codec/request"
)

var (
	errNotLocalPage = errors.New("without authorisation, a loopback listener serves only pages of this machine; name the page's origin in --allow-origin")
	errNotLocalHost = errors.New("without authorisation, a loopback listener does not answer to this host name; name it in --public-url, " +
		"or name the proxy in --trusted-proxy")
)

// checkLocal keeps the web out of a listener that only this machine's programs were meant to reach. The user's browser
// is one of those, and runs anybody's pages.
func (o Origins) checkLocal(h *request.Head, route *Route) error {
	switch {
	case !o.isAdminHost(string(h.Host)):
		return errNotLocalHost
	case route.AnyOrigin || fromLocalPage(h):
		return nil
	}
	return errNotLocalPage
}

// fromLocalPage reports whether a request is from no page, from a page on loopback, or from the gateway's own. The
// caller has checked Host.
func fromLocalPage(h *request.Head) bool {
	if len(h.Origin) > 0 {
		return pageOrigin(h).isLocal(h)
	}
	// Images, frames, links and GET forms have no Origin. Their page can hide Referer, but not forge it or Sec-Fetch-Site.
	site, referer := string(h.Field("sec-fetch-site")), h.Field("referer")
	if site == "same-origin" || site == "none" || site == "" && referer == nil || opensFrontPage(h) {
		return true
	}
	u, err := url.Parse(string(referer))
	return err == nil && newOrigin(u.Scheme, u.Host).isLocal(h)
}

// opensFrontPage recognises a link to the playground.
func opensFrontPage(h *request.Head) bool {
	return string(h.Path) == "/" && len(h.Query) == 0 && string(h.Field("sec-fetch-dest")) == "document"
}

func (o origin) isLocal(h *request.Head) bool {
	addr, _ := netip.ParseAddr(o.name) // the zero Addr is not loopback
	return addr.IsLoopback() || o.underLocalhost() || o.isHostOf(h)
}

// refuseForeign answers without CORS headers, so that the page learns nothing. A browser hides the answer from the
// page's author too, so the first refusal is logged.
func (in Incoming) refuseForeign(cause error) {
	r, h := in.router, in.Head
	r.foreign.Inc()
	r.foreignHint.Do(func() {
		r.server.Log.Warn("refused a request: "+cause.Error(), "origin", string(h.Origin), "host", string(h.Host))
	})
	in.route = &Route{Access: Operators} // which has no CORS
	in.Reject(http.StatusForbidden, cause)
}
