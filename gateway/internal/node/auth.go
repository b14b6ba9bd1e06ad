package node

import (
	"errors"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// newVerifier returns nil if authorisation is off.
func newVerifier(cfg *Config, server *loop.Server) (*auth.Verifier, error) {
	c := cfg.Auth
	if !c.On() && cfg.Ask == nil {
		if len(cfg.Grants.Subscribe)+len(cfg.Grants.Publish) > 0 { // without authorisation they would restrict nobody
			return nil, errors.New("--grant-subscribe and --grant-publish need authorisation: add a key such as --jwt-secret-file, or --auth-url")
		}
		return nil, nil
	}
	return auth.New(auth.Options{
		Secret: c.Secret, PreviousSecret: c.PreviousSecret, SecretFile: c.SecretFile, PublicKeyFile: c.PublicKey,
		KeySetURL: c.JWKSURL, KeySetInterval: c.JWKSInterval, Unverified: c.Unverified,
		Rules: auth.Rules{
			Issuers: lines(c.Issuer), Audiences: lines(c.Audience), AudienceClaim: c.AudienceClaim, Claim: c.Claim, Leeway: max(c.Leeway, 0),
			Subscribe: slices.Clone(cfg.Grants.Subscribe), Publish: slices.Clone(cfg.Grants.Publish),
		},
		Backend: auth.BackendOptions{
			URL: c.URL, Ask: cfg.Ask, Timeout: c.Timeout, MaxCalls: c.MaxCalls, CacheTime: c.CacheTime,
		},
		Cookie: c.Cookie, OriginsListed: len(cfg.AllowOrigins) > 0 && !slices.Contains(cfg.AllowOrigins, "*"),
		Log: server.Log, Metrics: server.Metrics, Limits: server.Limits,
	})
}

func lines(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' || r == '\r' })
}

// authSummary names, for the log, what clients are checked with.
func (n *Node) authSummary() string {
	if n.verifier == nil {
		return "off"
	}
	c := n.cfg.Auth
	var parts []string
	for name, used := range map[string]bool{
		"secret": c.Secret != "" || c.SecretFile != "", "public-key": c.PublicKey != "", "jwks": c.JWKSURL != "",
		"unverified": c.Unverified, "auth-url": c.URL != "", "auth-func": n.cfg.Ask != nil,
	} {
		if used {
			parts = append(parts, name)
		}
	}
	slices.Sort(parts)
	return strings.Join(parts, "+")
}
