package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/wire"
)

// A Target is a server's URL, resolved for one protocol. It is read-only.
type Target struct {
	// Name is the URL without its query, which may hold a token.
	Name string
	// Route has no source address.
	Route    wire.Route
	Protocol *Protocol

	path, query, headers, token string
}

// ParseURL parses a ws, wss, http or https URL. Its error leaves out the query, which may hold a token.
func ParseURL(rawURL string) (*url.URL, error) {
	u, err := url.Parse(strings.TrimSpace(rawURL))
	if err != nil || u.Hostname() == "" || !slices.Contains([]string{"ws", "wss", "http", "https"}, u.Scheme) {
		shown, _, _ := strings.Cut(rawURL, "?")
		return nil, fmt.Errorf("%q is not a URL such as ws://127.0.0.1:8080 or wss://example.com", shown)
	}
	return u, nil
}

// Resolve looks up a URL. A URL with no path, or with one of the gateway's routes, gets the route of p.
func Resolve(ctx context.Context, rawURL string, p *Protocol, token string, config *tls.Config) (*Target, error) {
	u, err := ParseURL(rawURL)
	if err != nil {
		return nil, err
	}
	t := &Target{Protocol: p, path: strings.TrimSuffix(u.EscapedPath(), "/"), query: u.RawQuery, headers: "Host: " + u.Host + "\r\n"}
	if t.path == "" || slices.ContainsFunc(Protocols, func(other *Protocol) bool { return other.Route == t.path }) {
		t.path = p.Route
	}
	t.Name = u.Scheme + "://" + u.Host + t.path
	token = strings.TrimSpace(token)
	if strings.ContainsFunc(token, unicode.IsSpace) {
		return nil, errors.New("the token holds white space: give the bare token")
	} else if token != "" {
		t.token = token
		t.headers += "Authorization: Bearer " + token + "\r\n"
	}

	defaultPort := "80"
	if u.Scheme == "wss" || u.Scheme == "https" {
		defaultPort = "443"
		t.Route.TLS = cmp.Or(config, &tls.Config{}).Clone()
		t.Route.TLS.ServerName = u.Hostname()
	}
	port, err := strconv.ParseUint(cmp.Or(u.Port(), defaultPort), 10, 16)
	if err != nil {
		return nil, fmt.Errorf("%s: the port must be at most 65535", t.Name)
	}
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", u.Hostname())
	if err != nil {
		return nil, fmt.Errorf("%s: %w", t.Name, err)
	}
	// IPv4 first: "localhost" has both kinds, and the gateway listens on 127.0.0.1 by default.
	first := max(slices.IndexFunc(addrs, func(a netip.Addr) bool { return a.Unmap().Is4() }), 0)
	t.Route.Remote = netip.AddrPortFrom(addrs[first].Unmap(), uint16(port))
	return t, nil
}

// at returns the target of another path on the same server.
func (t *Target) at(path string) *Target {
	other := *t
	other.path = path
	return &other
}

// request returns the head of an HTTP request up to, but without, its last headers and the empty line.
func (t *Target) request(method, query string) []byte {
	query = strings.Trim(t.query+"&"+query, "&")
	if query != "" {
		query = "?" + query
	}
	return []byte(method + " " + t.path + query + " HTTP/1.1\r\n" + t.headers)
}
