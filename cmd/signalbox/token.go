package main

import (
	"context"
	"crypto"
	"crypto/elliptic"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/codec/claim"
	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

func init() { register("token", "Print a token that grants topics and Icepeak paths.", &tokenCmd{}) }

// The short flags are those of icepeak-token-gen.
type tokenCmd struct {
	Secret     string `name:"jwt-secret" short:"s" help:"Sign with this secret (HS256)."`
	PrivateKey string `name:"jwt-private-key" placeholder:"FILE" help:"Sign with this PEM key instead (RS256, ES256 or EdDSA)."`
	Unsigned   bool   `help:"Do not sign; only a gateway with --jwt-unverified accepts the token."`

	Subscribe []string `sep:"none" placeholder:"GLOB" help:"Topics and queues to receive from. Repeatable."`
	Publish   []string `sep:"none" placeholder:"GLOB" help:"Topics and queues to send to. Repeatable."`
	Admin     bool     `help:"Grant every topic, patterns and the back-end API."`
	Path      []string `sep:"none" short:"p" placeholder:"PATH:MODES" help:"A part of the Icepeak document, with r, w or rw. Repeatable."`
	Subject   string   `help:"Whom the token is for."`
	Expires   string   `short:"e" placeholder:"TIME" help:"Lifetime, such as 3600 (seconds) or 12h. Default: for ever."`
}

func (c *tokenCmd) Run(context.Context) error {
	token, err := c.mint(time.Now())
	if err == nil {
		_, err = fmt.Println(token)
	}
	return err
}

func (c *tokenCmd) mint(now time.Time) (string, error) {
	claims, err := c.claims(now)
	if err != nil {
		return "", err
	}
	sign := func(method jwt.SigningMethod, key crypto.PrivateKey) (string, error) {
		return jwt.NewWithClaims(method, claims).SignedString(key)
	}
	// The secret comes last because it is often in the environment.
	switch {
	case c.Unsigned && c.PrivateKey != "":
		return "", errors.New("give --jwt-private-key or --unsigned, not both")
	case c.Unsigned:
		return sign(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType)
	case c.PrivateKey != "":
		method, key, err := readSigningKey(c.PrivateKey)
		if err != nil {
			return "", fmt.Errorf("--jwt-private-key: %w", err)
		}
		return sign(method, key)
	case c.Secret != "":
		return sign(jwt.SigningMethodHS256, []byte(c.Secret))
	default:
		return "", errors.New("give --jwt-secret (or JWT_SECRET), --jwt-private-key or --unsigned")
	}
}

func (c *tokenCmd) claims(now time.Time) (*claim.Set, error) {
	claims := &claim.Set{RegisteredClaims: jwt.RegisteredClaims{Subject: c.Subject}}
	if c.Expires != "" {
		lifetime, err := settings.DurationIn(time.Second)(c.Expires)
		if err != nil {
			return nil, fmt.Errorf("--expires %w", err)
		}
		claims.ExpiresAt = jwt.NewNumericDate(now.Add(lifetime))
	}
	if globs := slices.Concat(c.Subscribe, c.Publish); len(globs) > 0 || c.Admin {
		for _, text := range globs {
			if _, err := glob.Compile(text); err != nil {
				return nil, fmt.Errorf("pattern %q: %w", text, err)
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
	if claims.Signalbox == nil && claims.Icepeak == nil {
		return nil, errors.New("the token would grant nothing: give --subscribe, --publish, --admin or --path")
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
		if key, err := jwt.ParseECPrivateKeyFromPEM(file); err == nil && key.Curve == elliptic.P256() {
			return jwt.SigningMethodES256, key, nil
		}
		if key, err := jwt.ParseEdPrivateKeyFromPEM(file); err == nil {
			return jwt.SigningMethodEdDSA, key, nil
		}
	}
	return nil, nil, fmt.Errorf("%s holds no unencrypted RSA, P-256 or Ed25519 private key in PEM form", name)
}
