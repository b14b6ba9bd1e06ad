package web

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/codec/request"
)

// Origins says which web pages may use the gateway.
type Origins struct {
	allowed    []origin // empty: any
	own        []origin
	adminHosts []string
}

// origin is in lower case. Its port is empty if it is the scheme's default.
type origin struct{ scheme, name, port string }

var defaultPorts = map[string]string{"http": "80", "https": "443"}

func newOrigin(scheme, host string) origin {
	u := url.URL{Host: strings.ToLower(host)}
	o := origin{strings.ToLower(scheme), u.Hostname(), u.Port()}
	if o.port == defaultPorts[o.scheme] {
		o.port = ""
	}
	return o
}

// pageOrigin returns the request's Origin. That of "null" has no name.
func pageOrigin(h *request.Head) origin {
	scheme, host, _ := strings.Cut(string(h.Origin), "://")
	return newOrigin(scheme, host)
}

// covers reports whether page is o or, if o's name is *.DOMAIN, any subdomain of it.
func (o origin) covers(page origin) bool {
	if o.scheme != page.scheme || o.port != page.port {
		return false
	}
	suffix, wildcard := strings.CutPrefix(o.name, "*")
	if !wildcard {
		return o.name == page.name
	}
	labels, under := strings.CutSuffix(page.name, suffix)
	return under && labels != "" && strings.Trim(labels, "abcdefghijklmnopqrstuvwxyz0123456789-_.") == ""
}

// NewOrigins takes origins as people write them, the host names under which the
// admin listener is reached, and the gateway's public URLs.
func NewOrigins(allowed, adminHosts []string, publicURLs ...string) (Origins, error) {
	o := Origins{adminHosts: adminHosts}
	for _, text := range publicURLs {
		if u, err := url.Parse(text); err == nil { // the configuration's check reports a bad one
			o.own = append(o.own, newOrigin(strings.Replace(u.Scheme, "ws", "http", 1), u.Host))
		}
	}
	if slices.Contains(allowed, "*") {
		return o, nil
	}
	for _, text := range allowed {
		u, err := url.Parse(strings.TrimSpace(text))
		if err != nil || u.Scheme == "" || u.User != nil || strings.Trim(u.Path, "/") != "" || !isOriginName(u.Hostname()) {
			return o, fmt.Errorf("--allow-origin %q is not an origin such as https://example.com or https://*.example.com", text)
		}
		if strings.ContainsFunc(u.Host, func(r rune) bool { return r > '~' }) {
			return o, fmt.Errorf("--allow-origin %q must be written as browsers send it, in ASCII (xn--...)", text)
		}
		o.allowed = append(o.allowed, newOrigin(u.Scheme, u.Host))
	}
	return o, nil
}

func isOriginName(name string) bool {
	domain := strings.TrimPrefix(name, "*.")
	return domain != "" && !strings.Contains(domain, "*")
}

var (
	errOrigin      = errors.New("pages of this origin may not use the gateway (--allow-origin)")
	errOwnOrigin   = errors.New("pages of this origin may not use the gateway (--allow-origin); if it is the gateway's own, name it in --public-url")
	errAdminOrigin = errors.New("pages of another origin may not use the admin listener")
	errAdminHost   = errors.New("the admin listener does not answer to this host name (--admin-host)")
)

func (o Origins) check(h *request.Head, route *Route) error {
	switch fromPage := len(h.Origin) > 0 && !route.AnyOrigin; {
	case route.Access >= Operators && fromPage && !sameHost(h):
		return errAdminOrigin
	case route.Access == Operators && !o.isAdminHost(string(h.Host)):
		return errAdminHost
	case route.Access >= Operators || !fromPage || len(o.allowed) == 0 || o.trusts(h):
		return nil
	case sameHost(h):
		return errOwnOrigin
	}
	return errOrigin
}

// trusts reports whether the request's Origin is in --allow-origin or is the gateway's
// own. An Origin that equals Host proves nothing by itself: a stranger can point a
// name at this machine (DNS rebinding), though not an address or localhost.
func (o Origins) trusts(h *request.Head) bool {
	page := pageOrigin(h)
	if slices.ContainsFunc(o.allowed, func(a origin) bool { return a.covers(page) }) || slices.Contains(o.own, page) {
		return true
	}
	_, err := netip.ParseAddr(page.name)
	return sameHost(h) && (err == nil || page.underLocalhost())
}

// underLocalhost reports whether the name is one that browsers resolve to this machine without asking DNS.
func (o origin) underLocalhost() bool { return strings.HasSuffix("."+o.name, ".localhost") }

func sameHost(h *request.Head) bool { return pageOrigin(h).isHostOf(h) }

func (o origin) isHostOf(h *request.Head) bool {
	return o.name != "" && o == newOrigin(o.scheme, string(h.Host))
}

// isAdminHost keeps out a page whose own name has been pointed at this machine
// (DNS rebinding), by accepting no name that a stranger can register.
func (o Origins) isAdminHost(host string) bool {
	host = newOrigin("", host).name
	if _, err := netip.ParseAddr(host); err == nil || request.PrivateName(host) {
		return true
	}
	return slices.ContainsFunc(o.adminHosts, func(name string) bool { return strings.EqualFold(name, host) })
}
