// Package auth turns JSON Web Tokens into grants: what one client may read and write.
//
// Authorisation that is switched off needs no special case: a nil [Verifier] yields a nil [Grant],
// which allows every topic and path.
package auth

import (
	"errors"
	"strings"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/codec/claim"
)

// The reasons why Verify refuses a token. They are safe to log and to send to the client.
var (
	ErrNoToken     = errors.New("no token provided")
	ErrMalformed   = errors.New("token is malformed")
	ErrSignature   = errors.New("token is not signed with this gateway's key and algorithm")
	ErrExpired     = errors.New("token has expired")
	ErrNotYetValid = errors.New("token is not valid yet")
)

// Options says how signatures are checked. Exactly one field must be set.
type Options struct {
	// Secret accepts HS256 tokens.
	Secret []byte
	// PublicKeyPEM accepts RS256, ES256 or EdDSA tokens, whichever suits the key.
	PublicKeyPEM []byte
	// Unverified accepts any signature, because a proxy has checked it. Times and claims still apply.
	Unverified bool
}

// Verifier checks tokens. It is safe for concurrent use and never blocks.
type Verifier struct {
	parser *jwt.Parser
	times  *jwt.Validator
	key    jwt.VerificationKey // nil: signatures are not checked
}

// New returns a Verifier that accepts only the one algorithm that its key implies.
func New(o Options) (*Verifier, error) {
	hasSecret, hasKey := len(o.Secret) > 0, len(o.PublicKeyPEM) > 0
	switch {
	case hasSecret && hasKey:
		return nil, errors.New("give --jwt-secret (or JWT_SECRET) or --jwt-public-key, not both")
	case o.Unverified && (hasSecret || hasKey):
		return nil, errors.New("--jwt-unverified checks no signatures: drop it, or drop the key (JWT_SECRET counts)")
	case o.Unverified:
		return newVerifier(nil), nil
	case hasSecret:
		return newVerifier(o.Secret, jwt.WithValidMethods([]string{jwt.SigningMethodHS256.Alg()})), nil
	case hasKey:
		key, method, err := parsePublicKey(o.PublicKeyPEM)
		if err != nil {
			return nil, err
		}
		return newVerifier(key, jwt.WithValidMethods([]string{method.Alg()})), nil
	default:
		return nil, errors.New("authorisation needs --jwt-secret or --jwt-public-key, " +
			"or --jwt-unverified if a proxy checks the tokens")
	}
}

func newVerifier(key jwt.VerificationKey, options ...jwt.ParserOption) *Verifier {
	return &Verifier{
		parser: jwt.NewParser(append(options, jwt.WithoutClaimsValidation())...),
		times:  jwt.NewValidator(),
		key:    key,
	}
}

// Verify returns what token grants. Neither the grant nor the error refers to the token's bytes.
func (v *Verifier) Verify(token string) (*Grant, error) {
	if v == nil {
		return nil, nil //nolint:nilnil // The nil Grant is the grant of an open gateway.
	}
	if token == "" {
		return nil, ErrNoToken
	}
	var claims claim.Set
	err := v.parse(token, &claims)
	if err == nil {
		err = v.times.Validate(&claims)
	}
	// The library's errors can quote the token, so none is passed on.
	switch {
	case err == nil:
		grant, err := newGrant(&claims)
		if err == nil {
			grant.token = strings.Clone(token)
		}
		return grant, err
	case errors.Is(err, jwt.ErrTokenExpired):
		return nil, ErrExpired
	case errors.Is(err, jwt.ErrTokenNotValidYet):
		return nil, ErrNotYetValid
	case errors.Is(err, jwt.ErrTokenMalformed):
		return nil, ErrMalformed
	default:
		return nil, ErrSignature
	}
}

func (v *Verifier) parse(token string, into *claim.Set) (err error) {
	if v.key == nil {
		_, _, err = v.parser.ParseUnverified(token, into)
	} else {
		_, err = v.parser.ParseWithClaims(token, into, func(*jwt.Token) (any, error) { return v.key, nil })
	}
	return err
}
