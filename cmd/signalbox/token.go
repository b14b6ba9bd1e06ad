package main

import (
	"cmp"
	"context"
	"crypto"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/codec/claim"
	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// The short flags are those of icepeak-token-gen.
type tokenCmd struct {
	Secret     string `name:"jwt-secret" short:"s" help:"Sign with this secret (HS256)."`
	SecretFile string `name:"jwt-secret-file" placeholder:"FILE" help:"Sign with the first secret in this file instead."`
	PrivateKey string `name:"jwt-private-key" placeholder:"FILE" help:"Sign with this RSA, ECDSA or Ed25519 PEM key instead."`
	Unsigned   bool   `help:"Do not sign; only a gateway with --jwt-unverified accepts the token."`

	sharedFlags `kong:"-"`

	Subscribe []string `sep:"none" placeholder:"GLOB" help:"Topics and queues to receive from. Repeatable."`
	Publish   []string `sep:"none" placeholder:"GLOB" help:"Topics and queues to send to. Repeatable."`
	Admin     bool     `help:"Grant every topic, patterns and the back-end API."`
	Path      []string `sep:"none" short:"p" placeholder:"PATH:MODES" help:"A part of the Icepeak document, with r, w or rw. Repeatable."`
	Subject   string   `help:"Whom the token is for."`
	Info      string   `placeholder:"JSON" help:"What others see of that user, in publications and in presence."`
	Expires   string   `short:"e" placeholder:"TIME" help:"Lifetime, such as 3600 (seconds), 12h, 7d or never. --admin needs it. Default: never."`
}

// sharedFlags are serve's flags too, so that one file serves both commands.
type sharedFlags struct {
	Issuers       string `group:"For a gateway with the same flags" flag:"jwt-issuer" as:"lines" help:"The token's iss. Of several, the first counts."`
	Audiences     string `flag:"jwt-audience" as:"lines" help:"The token's aud. Of several, the first counts."`
	AudienceClaim string `flag:"jwt-audience-claim" arg:"NAME" help:"Put the audience under this claim, in place of aud."`
	GrantsClaim   string `flag:"jwt-claim" arg:"NAME" help:"Put the grants under this claim, in place of signalbox."`
}

func (c *tokenCmd) Settings() []flagtag.Setting { return flagtag.Settings(&c.sharedFlags) }

func (c *tokenCmd) Run(context.Context) error {
	token, err := c.mint(time.Now())
	if err != nil {
		return usageError{err}
	}
	_, err = fmt.Println(token)
	return err
}

func (c *tokenCmd) mint(now time.Time) (string, error) {
	claims, err := c.claims(now)
	if err != nil {
		return "", err
	}
	payload, err := rename(claims, map[string]string{"signalbox": c.GrantsClaim, "aud": c.AudienceClaim})
	if err != nil {
		return "", err
	}
	method, key, err := c.signingKey()
	if err != nil {
		return "", err
	}
	return jwt.NewWithClaims(method, payload).SignedString(key)
}

// signingKey gives --jwt-secret the lowest precedence, because it is often set in the environment.
func (c *tokenCmd) signingKey() (jwt.SigningMethod, crypto.PrivateKey, error) {
	switch {
	case c.Unsigned && c.PrivateKey != "":
		return nil, nil, errors.New("give --jwt-private-key or --unsigned, not both")
	case c.Unsigned:
		return jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, nil
	case c.PrivateKey != "":
		method, key, err := readSigningKey(c.PrivateKey)
		return method, key, flagtag.Blame("--jwt-private-key", err)
	case c.SecretFile != "":
		secret, err := readSecret(c.SecretFile)
		return jwt.SigningMethodHS256, []byte(secret), flagtag.Blame("--jwt-secret-file", err)
	case c.Secret != "":
		return jwt.SigningMethodHS256, []byte(c.Secret), nil
	}
	return nil, nil, errors.New("give --jwt-secret (or JWT_SECRET), --jwt-private-key or --unsigned")
}

// rename puts claims under other names. An empty name keeps the usual one.
func rename(claims *claim.Set, names map[string]string) (jwt.MapClaims, error) {
	text, err := json.Marshal(claims)
	if err != nil {
		return nil, err
	}
	var members map[string]json.RawMessage
	err = json.Unmarshal(text, &members)
	renamed := jwt.MapClaims{}
	for name, value := range members {
		renamed[cmp.Or(names[name], name)] = value
	}
	return renamed, err
}

func (c *tokenCmd) claims(now time.Time) (*claim.Set, error) {
	issuer, _, _ := strings.Cut(c.Issuers, "\n")
	audience, _, _ := strings.Cut(c.Audiences, "\n")
	// Without "iat", a token for a user who was once revoked would be refused.
	claims := &claim.Set{RegisteredClaims: jwt.RegisteredClaims{Subject: c.Subject, Issuer: issuer, IssuedAt: jwt.NewNumericDate(now)}}
	if audience != "" {
		claims.Audience = jwt.ClaimStrings{audience}
	}
	claims.Info = json.RawMessage(c.Info)
	if c.Info != "" && !json.Valid(claims.Info) {
		return nil, errors.New(`--info must be JSON, such as '{"name":"Ann"}'`)
	}
	if c.Admin && c.Expires == "" {
		return nil, errors.New("--admin needs --expires, such as --expires 12h or --expires never")
	}
	if c.Expires != "" && c.Expires != "never" {
		lifetime, err := settings.DurationIn(time.Second)(c.Expires)
		if err != nil {
			return nil, fmt.Errorf("--expires %w", err)
		}
		claims.ExpiresAt = jwt.NewNumericDate(now.Add(lifetime))
	}
	if globs := slices.Concat(c.Subscribe, c.Publish); len(globs) > 0 || c.Admin {
		for _, text := range globs {
			if err := glob.Check(text); err != nil {
				return nil, err
			}
		}
		claims.Signalbox = &claim.Signalbox{Subscribe: c.Subscribe, Publish: c.Publish, Admin: c.Admin}
	}
	if len(c.Path) > 0 {
		claims.Icepeak = &claim.Icepeak{Version: claim.IcepeakVersion}
	}
	for _, text := range c.Path {
		rule, err := parsePathRule(text)
		if err != nil {
			return nil, err
		}
		claims.Icepeak.Whitelist = append(claims.Icepeak.Whitelist, rule)
	}
	if claims.Signalbox == nil && claims.Icepeak == nil && c.Subject == "" {
		return nil, errors.New("the token would grant nothing: give --subscribe, --publish, --admin or --path, " +
			"or --subject for a gateway with --grant-subscribe")
	}
	return claims, nil
}

var pathModes = map[string][]claim.Mode{"r": {claim.Read}, "w": {claim.Write}, "rw": {claim.Read, claim.Write}}

// parsePathRule reads "a/b:rw". Empty segments do not count, so "/:r" and ":r" are the whole document.
func parsePathRule(text string) (claim.Rule, error) {
	colon := strings.LastIndexByte(text, ':')
	modes := pathModes[text[colon+1:]]
	if colon < 0 || modes == nil {
		return claim.Rule{}, fmt.Errorf("--path %q must end in :r, :w or :rw", text)
	}
	keys := strings.FieldsFuncSeq(text[:colon], func(r rune) bool { return r == '/' })
	return claim.Rule{Prefix: slices.AppendSeq([]string{}, keys), Modes: modes}, nil
}

func readSecret(name string) (string, error) {
	content, unread := textfile.Read(name)
	secrets, unusable := textfile.Secrets(content)
	if err := cmp.Or(unread, unusable); err != nil {
		return "", err
	}
	return secrets[0], nil
}

var curveMethods = map[string]jwt.SigningMethod{
	"P-256": jwt.SigningMethodES256, "P-384": jwt.SigningMethodES384, "P-521": jwt.SigningMethodES512,
}

func readSigningKey(name string) (jwt.SigningMethod, crypto.PrivateKey, error) {
	file, err := textfile.PEM(name)
	if err != nil {
		return nil, nil, err
	}
	// OpenSSL can put a block of parameters before the key.
	for block, rest := pem.Decode(file); block != nil; block, rest = pem.Decode(rest) {
		file = pem.EncodeToMemory(block)
		if key, err := jwt.ParseRSAPrivateKeyFromPEM(file); err == nil {
			return jwt.SigningMethodRS256, key, nil
		}
		if key, err := jwt.ParseECPrivateKeyFromPEM(file); err == nil && curveMethods[key.Params().Name] != nil {
			return curveMethods[key.Params().Name], key, nil
		}
		if key, err := jwt.ParseEdPrivateKeyFromPEM(file); err == nil {
			return jwt.SigningMethodEdDSA, key, nil
		}
	}
	return nil, nil, fmt.Errorf("%s holds no unencrypted RSA, ECDSA or Ed25519 private key in PEM form", name)
}
