package web

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/codec/request"
)

// Origins says which web pages may use the gateway.
type Origins struct {
	allowed    []string // empty: any
	adminHosts []string
}

// NewOrigins takes origins as people write them, and the host names under which
// the admin listener is reached.
func NewOrigins(allowed, adminHosts []string) (Origins, error) {
	o := Origins{adminHosts: adminHosts}
	if slices.Contains(allowed, "*") {
		return o, nil
	}
	for _, origin := range allowed {
		u, err := url.Parse(strings.ToLower(strings.TrimSpace(origin)))
		if err != nil || u.Scheme == "" || u.Host == "" || strings.Trim(u.Path, "/") != "" || strings.Contains(u.Host, "*") {
			return o, fmt.Errorf("--allow-origin %q is not an origin such as https://example.com", origin)
		}
		defaultPort := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
		o.allowed = append(o.allowed, u.Scheme+"://"+strings.TrimSuffix(u.Host, defaultPort))
	}
	return o, nil
}

var (
	errOrigin      = errors.New("pages of this origin may not use the gateway (--allow-origin)")
	errAdminOrigin = errors.New("pages of another origin may not use the admin listener")
	errAdminHost   = errors.New("the admin listener does not answer to this host name (--admin-host)")
)

func (o Origins) check(h *request.Head, access Access) error {
	_, host, _ := bytes.Cut(h.Origin, []byte("://"))
	foreign := len(h.Origin) > 0 && !bytes.EqualFold(host, h.Host)
	switch {
	case access >= Operators && foreign:
		return errAdminOrigin
	case access == Operators && !o.isAdminHost(string(h.Host)):
		return errAdminHost
	case foreign && len(o.allowed) > 0 && !slices.Contains(o.allowed, string(h.Origin)):
		return errOrigin
	}
	return nil
}

// isAdminHost keeps out a page whose own name has been pointed at this machine
// (DNS rebinding), by accepting no name that a stranger can register.
func (o Origins) isAdminHost(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	host = strings.ToLower(strings.Trim(host, "[]"))
	if _, err := netip.ParseAddr(host); err == nil || !strings.Contains(host, ".") {
		return true
	}
	return slices.Contains([]string{"localhost", "local", "internal", "svc"}, host[strings.LastIndexByte(host, '.')+1:]) ||
		slices.ContainsFunc(o.adminHosts, func(name string) bool { return strings.EqualFold(name, host) })
}

// cors lets the page that sent the request read the response.
func (x *Exchange) cors() {
	header := &x.Response.Header
	switch o := x.router.origins; {
	case x.route.Access >= Operators:
	case len(o.allowed) == 0:
		header.Set("Access-Control-Allow-Origin", "*")
	default:
		header.Set("Vary", "Origin")
		if slices.Contains(o.allowed, string(x.head.Origin)) {
			header.SetBytesV("Access-Control-Allow-Origin", x.head.Origin)
			header.Set("Access-Control-Allow-Credentials", "true")
		}
	}
}

func (x *Exchange) preflight() {
	header := &x.Response.Header
	header.Set("Access-Control-Allow-Methods", "GET, POST, PUT, DELETE")
	header.Set("Access-Control-Allow-Headers", "Authorization, Cache-Control, Content-Type, Last-Event-ID, X-Requested-With, X-WP-Nonce")
	header.Set("Access-Control-Max-Age", "7200")
	x.Response.SetStatusCode(204)
}
