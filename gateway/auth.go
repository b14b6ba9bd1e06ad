package gateway

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/claim"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
)

// AuthConfig says how clients are checked. Any setting that says how turns
// authorisation on, and it then needs a key, a back end to ask, or Unverified.
type AuthConfig struct {
	// Enabled turns authorisation on, so that a missing key is an error.
	Enabled bool

	// Secret is the key for HS256, HS384 and HS512. PreviousSecret is accepted
	// beside it, until the tokens that it signed have expired.
	Secret, PreviousSecret string
	// SecretFile has one secret a line, and is read again when it changes.
	SecretFile string
	// PublicKey is a PEM file of RSA, ECDSA or Ed25519 keys, read again when it changes.
	PublicKey string
	// JWKSURL is an identity provider's JSON Web Key Set. It is fetched every
	// JWKSInterval, by default 5 minutes, and when a token names an unknown key.
	JWKSURL      string
	JWKSInterval time.Duration
	// Unverified trusts a proxy in front to have checked the signatures. It refuses a token inside a message.
	Unverified bool

	// Issuer and Audience, if set, must be a token's "iss" and among its "aud". Each may
	// hold several, one a line, or "*" for any. JWKSURL needs both.
	Issuer, Audience string
	// AudienceClaim is the name of the claim to check against Audience, in place of "aud".
	AudienceClaim string
	// Claim is the name of the claim that holds the grants, in place of "signalbox".
	Claim string
	// Leeway is how far "nbf" and "iat" may be ahead: by default 30 seconds, if negative not at all.
	Leeway time.Duration
	// Cookie is the name of a cookie that may hold the token. It needs Config.AllowOrigins.
	Cookie string

	// URL is a back end that decides about clients without a token.
	URL string
	// Timeout bounds a client's wait for URL or Config.AuthFunc. By default it is 5 seconds.
	Timeout time.Duration
	// CacheTime is how long their answer is reused: by default 10 seconds, if negative never.
	CacheTime time.Duration
	// MaxCalls bounds their calls in flight. By default it is 64.
	MaxCalls int

	// MaxRevocations bounds the revoked users. By default it is 100,000.
	MaxRevocations int
}

// On reports whether these settings turn authorisation on. Config.AuthFunc does so too.
func (c AuthConfig) On() bool {
	key := cmp.Or(c.Secret, c.PreviousSecret, c.SecretFile, c.PublicKey, c.JWKSURL)
	rule := cmp.Or(c.Issuer, c.Audience, c.AudienceClaim, c.Claim, c.Cookie)
	return c.Enabled || c.Unverified || c.URL != "" || key != "" || rule != ""
}

// withDefaults is called where the values are used. Config.withDefaults does not call it, so DefaultConfig's Auth is
// zero.
func (c AuthConfig) withDefaults() AuthConfig {
	c.JWKSInterval = cmp.Or(c.JWKSInterval, 5*time.Minute)
	c.Leeway = max(cmp.Or(c.Leeway, 30*time.Second), 0)
	c.Timeout = cmp.Or(c.Timeout, 5*time.Second)
	c.CacheTime = cmp.Or(c.CacheTime, 10*time.Second)
	c.MaxCalls = cmp.Or(c.MaxCalls, 64)
	c.MaxRevocations = cmp.Or(c.MaxRevocations, 100_000)
	return c
}

func (c AuthConfig) check() error {
	if c.MaxCalls > 1<<16 {
		return errors.New("--max-auth-calls must be at most 65536")
	}
	if c.JWKSInterval != 0 && c.JWKSInterval < time.Second {
		return errors.New("--jwt-jwks-interval must be at least 1s")
	}
	return cmp.Or(
		notNegative("--auth-timeout", c.Timeout),
		notNegative("--max-auth-calls", c.MaxCalls),
		notNegative("--max-revocations", c.MaxRevocations),
	)
}

// GrantConfig is the globs that every admitted client gets, beside those in its
// token. In a glob, {sub} stands for the client's subject, taken literally.
type GrantConfig struct {
	Subscribe, Publish []string
}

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

// newVerifier returns nil if authorisation is off.
func (g *Gateway) newVerifier() (*auth.Verifier, error) {
	cfg, c := &g.cfg, g.cfg.Auth.withDefaults()
	if !c.On() && cfg.AuthFunc == nil {
		if len(cfg.Grants.Subscribe)+len(cfg.Grants.Publish) > 0 { // without authorisation they would restrict nobody
			return nil, errors.New("--grant-subscribe and --grant-publish need authorisation: add a key such as --jwt-secret-file, or --auth-url")
		}
		return nil, nil
	}
	return auth.New(auth.Options{
		Secret: c.Secret, PreviousSecret: c.PreviousSecret, SecretFile: c.SecretFile, PublicKeyFile: c.PublicKey,
		KeySetURL: c.JWKSURL, KeySetInterval: c.JWKSInterval, Unverified: c.Unverified,
		Rules: auth.Rules{
			Issuers: lines(c.Issuer), Audiences: lines(c.Audience), AudienceClaim: c.AudienceClaim, Claim: c.Claim, Leeway: c.Leeway,
			Subscribe: slices.Clone(cfg.Grants.Subscribe), Publish: slices.Clone(cfg.Grants.Publish),
		},
		Backend: auth.BackendOptions{
			URL: c.URL, Ask: cfg.AuthFunc.asker(), Timeout: c.Timeout, MaxCalls: c.MaxCalls, CacheTime: c.CacheTime,
		},
		Cookie: c.Cookie, OriginsListed: len(cfg.AllowOrigins) > 0 && !slices.Contains(cfg.AllowOrigins, "*"),
		Log: g.log, Metrics: g.server.Metrics, Limits: g.server.Limits,
	})
}

func lines(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' || r == '\r' })
}

// authSummary names, for the log, what clients are checked with.
func (g *Gateway) authSummary() string {
	if g.verifier == nil {
		return "off"
	}
	c := g.cfg.Auth
	var parts []string
	for name, used := range map[string]bool{
		"secret": c.Secret != "" || c.SecretFile != "", "public-key": c.PublicKey != "", "jwks": c.JWKSURL != "",
		"unverified": c.Unverified, "auth-url": c.URL != "", "auth-func": g.cfg.AuthFunc != nil,
	} {
		if used {
			parts = append(parts, name)
		}
	}
	slices.Sort(parts)
	return strings.Join(parts, "+")
}
