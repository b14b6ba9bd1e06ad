package auth

import (
	"encoding/json"
	"errors"

	"github.com/golang-jwt/jwt/v5"
)

// signedToken is a JSON Web Token taken apart. Nothing in it can be believed until a key verifies it.
type signedToken struct {
	algorithm, keyID string
	critical         bool   // the header names extensions that a verifier must know
	signed           string // the header and the payload, as sent
	payload          []byte
	signature        []byte
}

var tokenParser = jwt.NewParser()

func parseToken(text string) (*signedToken, error) {
	var payload struct {
		jwt.Claims // nil: the parser only splits the token
		json.RawMessage
	}
	token, parts, err := tokenParser.ParseUnverified(text, &payload)
	if errors.Is(err, jwt.ErrTokenUnverifiable) { // it stops at an algorithm that it does not know, such as Ed25519
		token.Signature, err = tokenParser.DecodeSegment(parts[2])
	}
	if err != nil {
		return nil, ErrMalformed
	}
	algorithm, named := token.Header["alg"].(string)
	if !named {
		return nil, ErrMalformed
	}
	keyID, _ := token.Header["kid"].(string)
	_, critical := token.Header["crit"]
	return &signedToken{
		algorithm: canonicalAlgorithm(algorithm), keyID: keyID, critical: critical,
		signed: text[:len(parts[0])+1+len(parts[1])], payload: payload.RawMessage, signature: token.Signature,
	}, nil
}
