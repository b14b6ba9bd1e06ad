package gateway

import (
	"context"
	"encoding/json"
	"net/http"
	"net/netip"

	"github.com/signalbox-gateway/signalbox/codec/claim"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
)

// AuthFunc decides about a client that has no token, as AuthConfig.URL would.
// It admits the client by returning the claims that its token would have, and
// refuses it with ErrUnauthenticated or ErrForbidden. For any other error the
// client gets 503.
//
// It is called from several goroutines at once, and should return when ctx
// ends. Its answer is reused for equal requests; see AuthConfig.CacheTime.
type AuthFunc func(ctx context.Context, r AuthRequest) (claim.Set, error)

// The refusals of an AuthFunc.
var (
	// ErrUnauthenticated is answered with 401.
	ErrUnauthenticated = auth.ErrUnauthenticated
	// ErrForbidden is answered with 403.
	ErrForbidden = auth.ErrForbidden
)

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

func (f AuthFunc) asker() auth.Asker {
	if f == nil {
		return nil
	}
	return func(ctx context.Context, q auth.Question) ([]byte, error) {
		r := AuthRequest{Header: http.Header{}, Method: q.Method, URL: q.Scheme + "://" + q.Host + q.URI, Addr: q.Addr}
		for name, value := range map[string]string{"Authorization": q.Authorization, "Origin": q.Origin, "Cookie": q.Cookie} {
			if value != "" {
				r.Header.Set(name, value)
			}
		}
		claims, err := f(ctx, r)
		if err != nil {
			return nil, err
		}
		return json.Marshal(claims)
	}
}
