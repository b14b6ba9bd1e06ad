package main

import (
	"fmt"
	"slices"

	"github.com/alecthomas/kong"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/gateway"
)

const enableAuthFlag = "enable-jwt-auth"

func authFlags(c *gateway.Config) settings.Group {
	a := &c.Auth
	return settings.Group{Title: "Authorisation", Flags: []settings.Flag{
		settings.Toggle(&a.Enabled, enableAuthFlag, "Close every protocol to clients without a token, as any key does. With =false, keys are ignored."),
		settings.Text(&a.Secret, "jwt-secret", "TEXT", "The key of HS256, HS384 and HS512 tokens. Other users can see a command line, so prefer JWT_SECRET or a file.").Secret(),
		settings.Text(&a.PreviousSecret, "jwt-previous-secret", "TEXT", "Also accept this secret, while a new one replaces it.").Secret(),
		settings.Text(&a.SecretFile, "jwt-secret-file", "FILE", "Accept each line of this file as a secret. It is read again when it changes."),
		settings.Text(&a.PublicKey, "jwt-public-key", "FILE", "Accept each RSA, ECDSA or Ed25519 key in this PEM file. It is read again when it changes."),
		settings.Text(&a.JWKSURL, "jwt-jwks-url", "URL", "Accept the keys that an identity provider publishes here. Needs --jwt-issuer and --jwt-audience.").WithCredentials(),
		settings.Duration(&a.JWKSInterval, "jwt-jwks-interval", "Between two fetches of those keys.").ByDefault("5m"),
		settings.Toggle(&a.Unverified, "jwt-unverified", "Check no signatures, because a proxy in front has. Tokens inside messages are refused."),
		settings.Lines(&a.Issuer, "jwt-issuer", "TEXT", "Refuse tokens whose iss is not this. Repeatable; * is any."),
		settings.Lines(&a.Audience, "jwt-audience", "TEXT", "Refuse tokens whose aud does not include this. Repeatable; * is any."),
		settings.Text(&a.AudienceClaim, "jwt-audience-claim", "NAME", "The claim that holds the audience, such as client_id for Cognito.").ByDefault("aud"),
		settings.Text(&a.Claim, "jwt-claim", "NAME", "The claim that holds a token's grants.").ByDefault("signalbox"),
		settings.OptionalDuration(&a.Leeway, "jwt-leeway", "How far a token's nbf or iat may be in the future. Its exp is always exact.").ByDefault("30s"),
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
		settings.Capacity(&w.MaxBytes, "max-webhook-bytes", "Events waiting for --webhook-url.").ByDefault("8MiB"),
	}}
}

// closingFlags are those that can turn authorisation on.
var closingFlags = []string{
	"auth-url", "jwt-secret", "jwt-secret-file", "jwt-public-key", "jwt-jwks-url", "jwt-unverified", enableAuthFlag, "config",
}

// settleAuth does what depends on how the flags were given, which a gateway.Config does not show. empty has the
// variables that are set but empty, by flag.
func (s *serveCmd) settleAuth(parsed *kong.Context, empty map[string]string) error {
	a := &s.cfg.Auth
	given := slices.ContainsFunc(parsed.Path, func(p *kong.Path) bool { return p.Flag != nil && p.Flag.Name == enableAuthFlag })
	s.ignoresKeys = given && !a.Enabled && a.URL == "" && a.JWKSURL == ""
	if s.ignoresKeys {
		return nil
	}
	a.Enabled = a.On() // for --check to show
	needed, harm := closingFlags, "leave the gateway open to everyone: give it a value, or add --"+enableAuthFlag+"=false"
	if a.Enabled {
		needed, harm = []string{"jwt-issuer", "jwt-audience"}, "turn its check off: give it a value, which may be *, or unset it"
	}
	for _, flag := range needed {
		if variable, found := empty[flag]; found {
			return fmt.Errorf("%s is empty, which would %s", variable, harm)
		}
	}
	return nil
}
