package node

import (
	"slices"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth/webhook"
)

// buildAuth makes the webhook and the verifier.
func (n *Node) buildAuth() (err error) {
	n.webhook, err = webhook.New(webhook.Options{
		Webhook: n.cfg.Webhook, Timeout: 15 * time.Second, RetryFor: 10 * time.Minute,
		Node: n.name, Log: n.log, Metrics: n.Server.Metrics, Users: n.Server.Limits.Users,
	})
	if err != nil {
		return err
	}
	listed := len(n.cfg.AllowOrigins) > 0 && !slices.Contains(n.cfg.AllowOrigins, "*")
	n.verifier, err = auth.New(auth.Options{
		Auth: n.cfg.Auth, Grants: n.cfg.Grants, AuthFunc: n.cfg.AuthFunc, OriginsListed: listed,
		Log: n.log, Metrics: n.Server.Metrics, Limits: n.Server.Limits,
	})
	return err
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
