package seed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"syscall"
	"time"
	"unicode"

	"github.com/coder/websocket"
)

const (
	maxURLBytes = 2048
	dialTimeout = 10 * time.Second
)

var (
	errLongURL    = fmt.Errorf(`"url" is longer than %d bytes`, maxURLBytes)
	errBadURL     = errors.New("not a ws, wss, http or https URL with an ASCII host and no user name")
	errNotAllowed = errors.New("the URL is not listed in --forward-allow")
	errNotPublic  = errors.New("the address is not public")
)

// address is the part of a URL that says which server it names.
type address struct {
	secure bool
	host   string // in lower case, with the port unless it is the scheme's own
	path   string // as spelled, without a slash at its end
}

func parseAddress(text string) (address, error) {
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || u.User != nil || !slices.Contains([]string{"ws", "wss", "http", "https"}, u.Scheme) {
		return address{}, errBadURL
	}
	// A host that is not ASCII could be checked under one name, in lower case, and dialled under another.
	if strings.ContainsFunc(u.Host, func(r rune) bool { return r > unicode.MaxASCII }) {
		return address{}, errBadURL
	}
	secure, ownPort := u.Scheme == "wss" || u.Scheme == "https", ":80"
	if secure {
		ownPort = ":443"
	}
	return address{secure, strings.TrimSuffix(strings.ToLower(u.Host), ownPort), strings.TrimSuffix(u.EscapedPath(), "/")}, nil
}

// dialledAddress is the address in a client's handshake. A proxy in front may have ended TLS, so either scheme's
// port counts as left out.
func dialledAddress(host, path string) address {
	host = strings.TrimSuffix(strings.TrimSuffix(strings.ToLower(host), ":80"), ":443")
	return address{host: host, path: strings.TrimSuffix(path, "/")}
}

// loggable is a URL without its query, which may hold a token.
func loggable(text string) string {
	a, _ := parseAddress(text) // empty for a bad one
	return a.host + a.path
}

// Routes says which URLs name this gateway, and which others may be dialled.
type Routes struct {
	self      []address
	listed    []address
	anyPublic bool
}

// NewRoutes checks the gateway's own URLs, and the URLs that it may dial, where "*" stands for any public address.
// Its errors do not quote a URL, which may hold a password or a token.
func NewRoutes(publicURLs, allowed []string) (*Routes, error) {
	r := new(Routes)
	for i, text := range publicURLs {
		a, err := parseAddress(text)
		if err != nil {
			return nil, fmt.Errorf("--public-url: URL %d is %w", i+1, err)
		}
		r.self = append(r.self, a)
	}
	for i, text := range allowed {
		a, err := parseAddress(text)
		switch {
		case text == "*":
			r.anyPublic = true
		case err != nil:
			return nil, fmt.Errorf("--forward-allow: URL %d is %w", i+1, err)
		default:
			r.listed = append(r.listed, a)
		}
	}
	return r, nil
}

// isSelf reports whether a URL names this gateway. The host alone does not decide: one host can serve several Seed
// servers under different paths.
func (r *Routes) isSelf(text string, dialled address) bool {
	a, err := parseAddress(text)
	under := func(base address) bool {
		return a.host == base.host && (a.path == base.path || a.path == strings.TrimSuffix(base.path, "/seed") || a.path == base.path+"/seed")
	}
	return err == nil && (under(dialled) || slices.ContainsFunc(r.self, under))
}

var listedClient, publicClient = newClient(nil), newClient(refuseNonPublic)

// route returns the client that holds a URL to its rule, if the URL may be dialled.
func (r *Routes) route(text string) (*http.Client, error) {
	a, err := parseAddress(text)
	covers := func(entry address) bool {
		return a.secure == entry.secure && a.host == entry.host && (entry.path == "" || a.path == entry.path)
	}
	switch {
	case err != nil:
		return nil, err
	case slices.ContainsFunc(r.listed, covers):
		return listedClient, nil
	case r.anyPublic:
		return publicClient, nil
	}
	return nil, errNotAllowed
}

func dial(ctx context.Context, client *http.Client, target string) (*websocket.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, _, err := websocket.Dial(ctx, target, &websocket.DialOptions{HTTPClient: client}) //nolint:bodyclose // Dial closes it.
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		err = withURL.Err
	}
	return conn, err
}

// newClient returns a client that goes straight to the URL it is given: no proxy, no redirect.
func newClient(control func(network, address string, _ syscall.RawConn) error) *http.Client {
	return &http.Client{
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			// An upstream has borrowed one descriptor, so addresses are tried one at a time.
			DialContext:            (&net.Dialer{Control: control, Timeout: dialTimeout, FallbackDelay: -1}).DialContext,
			TLSHandshakeTimeout:    dialTimeout,
			DisableKeepAlives:      true,
			MaxResponseHeaderBytes: 32 << 10,
		},
	}
}

// refuseNonPublic sees the address that is about to be connected to, so no answer from DNS gets round it.
func refuseNonPublic(_, address string, _ syscall.RawConn) error {
	if target, err := netip.ParseAddrPort(address); err != nil || !isPublic(target.Addr()) {
		return errNotPublic
	}
	return nil
}

var (
	globalIPv6 = netip.MustParsePrefix("2000::/3")
	nat64      = netip.MustParsePrefix("64:ff9b::/96")
	// special is the ranges that are not the Internet, beyond those that netip knows.
	special = []netip.Prefix{
		netip.MustParsePrefix("0.0.0.0/8"),
		netip.MustParsePrefix("100.64.0.0/10"),    // carrier-grade NAT
		netip.MustParsePrefix("168.63.129.16/32"), // Azure's host services
		netip.MustParsePrefix("192.0.0.0/24"),
		netip.MustParsePrefix("192.0.2.0/24"),
		netip.MustParsePrefix("192.88.99.0/24"),
		netip.MustParsePrefix("198.18.0.0/15"),
		netip.MustParsePrefix("198.51.100.0/24"),
		netip.MustParsePrefix("203.0.113.0/24"),
		netip.MustParsePrefix("240.0.0.0/4"),
		netip.MustParsePrefix("2001::/23"), // Teredo among others
		netip.MustParsePrefix("2001:db8::/32"),
		netip.MustParsePrefix("2002::/16"), // 6to4, which can hold any IPv4 address
		netip.MustParsePrefix("3fff::/20"),
	}
)

func isPublic(ip netip.Addr) bool {
	ip = ip.Unmap()
	if nat64.Contains(ip) {
		ip = netip.AddrFrom4([4]byte(ip.AsSlice()[12:]))
	}
	return ip.IsGlobalUnicast() && !ip.IsPrivate() && (ip.Is4() || globalIPv6.Contains(ip)) &&
		!slices.ContainsFunc(special, func(p netip.Prefix) bool { return p.Contains(ip) })
}
