package main

import (
	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/gateway"
)

func authFlags(c *gateway.Config) settings.Group {
	a := &c.Auth
	return settings.Group{Title: "Authorisation", Flags: []settings.Flag{
		settings.Toggle(&a.Enabled, "enable-jwt-auth", "Close every protocol to clients without a token."),
		settings.Text(&a.Secret, "jwt-secret", "TEXT", "The key of HS256, HS384 and HS512 tokens. Other users can see a command line, so prefer JWT_SECRET or a file.").Secret(),
		settings.Text(&a.PreviousSecret, "jwt-previous-secret", "TEXT", "Also accept this secret, while a new one replaces it.").Secret(),
		settings.Text(&a.SecretFile, "jwt-secret-file", "FILE", "Accept each line of this file as a secret. It is read again when it changes."),
		settings.Text(&a.PublicKey, "jwt-public-key", "FILE", "Accept each RSA, ECDSA or Ed25519 key in this PEM file. It is read again when it changes."),
		settings.Text(&a.JWKSURL, "jwt-jwks-url", "URL", "Accept the keys that an identity provider publishes here. Turns authorisation on.").WithCredentials(),
		settings.Duration(&a.JWKSInterval, "jwt-jwks-interval", "Between two fetches of those keys.").ByDefault("5m"),
		settings.Toggle(&a.Unverified, "jwt-unverified", "Check no signatures, because a proxy in front has."),
		settings.Text(&a.Issuer, "jwt-issuer", "TEXT", "Refuse tokens whose iss is not this."),
		settings.Text(&a.Audience, "jwt-audience", "TEXT", "Refuse tokens whose aud does not include this."),
		settings.Text(&a.Claim, "jwt-claim", "NAME", "The claim that holds a token's grants.").ByDefault("signalbox"),
		settings.OptionalDuration(&a.Leeway, "jwt-leeway", "How far a token's nbf may be in the future. Its exp is always exact.").ByDefault("30s"),
		settings.Text(&a.Cookie, "jwt-cookie", "NAME", "Also take the token from this cookie. Needs --allow-origin."),
		settings.Texts(&c.Grants.Subscribe, "grant-subscribe", "Globs of topics that every admitted client may receive from; {sub} is its subject."),
		settings.Texts(&c.Grants.Publish, "grant-publish", "Globs of topics that every admitted client may send to; {sub} is its subject."),
		settings.Count(&a.MaxRevocations, "max-revocations", "Revoked users, on all nodes together.").ByDefault("100000"),
	}}
}

func backendFlags(c *gateway.Config) settings.Group {
	a, w := &c.Auth, &c.Webhook
	return settings.Group{Title: "Your back end", Flags: []settings.Flag{
		settings.Text(&a.URL, "auth-url", "URL", "Ask this URL about each client without a token. Turns authorisation on. Cookies are passed on only with --allow-origin.").WithCredentials(),
		settings.Duration(&a.Timeout, "auth-timeout", "How long a client waits for that answer.").ByDefault("5s"),
		settings.OptionalDuration(&a.CacheTime, "auth-cache", "How long an answer is reused for the same request; 0 asks every time.").ByDefault("10s"),
		settings.Count(&a.MaxCalls, "max-auth-calls", "Calls to --auth-url in flight.").ByDefault("64"),
		settings.Text(&w.URL, "webhook-url", "URL", "Post events here when users connect, disconnect, join and leave.").WithCredentials(),
		settings.Text(&w.Secret, "webhook-secret", "TEXT", "The whsec_ key that signs those posts.").Secret(),
		settings.Size(&w.MaxBytes, "max-webhook-bytes", "Events waiting for --webhook-url.").ByDefault("8MiB"),
	}}
}
