package node

import (
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// newVerifier returns nil if authorisation is off.
func newVerifier(cfg *Config, server *loop.Server) (*auth.Verifier, error) {
	return auth.New(auth.Options{
		Auth: cfg.Auth, Grants: cfg.Grants, Ask: cfg.Ask,
		OriginsListed: len(cfg.AllowOrigins) > 0 && !slices.Contains(cfg.AllowOrigins, "*"),
		Log:           server.Log, Metrics: server.Metrics, Limits: server.Limits,
	})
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
