package main

import (
	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/gateway"
)

func authFlags(c *gateway.Config) settings.Group {
	return settings.Group{Title: "Authorisation", Flags: []settings.Flag{
		settings.Toggle(&c.Auth.Enabled, "enable-jwt-auth", "Close every protocol to clients without a token."),
		settings.Text(&c.Auth.Secret, "jwt-secret", "TEXT", "The key of HS256 tokens. Other users can see a command line, so prefer JWT_SECRET or the file."),
		settings.Text(&c.Auth.PublicKey, "jwt-public-key", "FILE", "The PEM key of RS256, ES256 or EdDSA tokens."),
		settings.Toggle(&c.Auth.Unverified, "jwt-unverified", "Check no signatures, because a proxy in front has."),
	}}
}
