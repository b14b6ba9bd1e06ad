package config

import (
	"context"
	"net/http"
	"net/netip"

	"github.com/signalbox-gateway/signalbox/codec/claim"
)

// AuthFunc decides about a client that has no token; see gateway.AuthFunc.
type AuthFunc func(ctx context.Context, r AuthRequest) (claim.Set, error)

// AuthRequest is what an AuthFunc learns of a client.
type AuthRequest struct {
	// Header has the client's Authorization and Origin, and with Config.AllowOrigins its Cookie.
	Header http.Header
	// Method and URL are those of the client's request. URL is absolute.
	Method, URL string
	// Addr is the client's address.
	Addr netip.Addr
}

// Cookie returns the value of one of the client's cookies, or "".
func (r AuthRequest) Cookie(name string) string {
	cookie, err := (&http.Request{Header: r.Header}).Cookie(name)
	if err != nil {
		return ""
	}
	return cookie.Value
}
