package gateway

import (
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
)

// AuthFunc is a func(context.Context, AuthRequest) (claim.Set, error) that
// decides about a client that has no token, as AuthConfig.URL would.
// It admits the client by returning the claims that its token would have, and
// refuses it with ErrUnauthenticated or ErrForbidden. For any other error the
// client gets 503.
//
// It is called from several goroutines at once, and should return when its context
// ends. Its answer is reused for equal requests; see AuthConfig.CacheTime.
type AuthFunc = config.AuthFunc

// The refusals of an AuthFunc.
var (
	// ErrUnauthenticated is answered with 401.
	ErrUnauthenticated = auth.ErrUnauthenticated
	// ErrForbidden is answered with 403.
	ErrForbidden = auth.ErrForbidden
)

// AuthRequest is what an AuthFunc learns of a client. Its fields are those of [config.AuthRequest].
type AuthRequest = config.AuthRequest
