package node

import (
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
)

// newVerifier returns nil if authorisation is off.
func (n *Node) newVerifier() (*auth.Verifier, error) {
	listed := len(n.cfg.AllowOrigins) > 0 && !slices.Contains(n.cfg.AllowOrigins, "*")
	return auth.New(auth.Options{
		Auth: n.cfg.Auth, Grants: n.cfg.Grants, Ask: auth.AskFunc(n.cfg.AuthFunc), OriginsListed: listed,
		Log: n.log, Metrics: n.Server.Metrics, Limits: n.Server.Limits,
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
		"unverified": c.Unverified, "auth-url": c.URL != "", "auth-func": n.cfg.AuthFunc != nil,
	} {
		if used {
			parts = append(parts, name)
		}
	}
	slices.Sort(parts)
	return strings.Join(parts, "+")
}
