package auth

import (
	"encoding/base64"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// signedToken is a JSON Web Token taken apart. Nothing in it can be believed until a key verifies it.
type signedToken struct {
	algorithm, keyID string
	critical         bool   // the header names extensions that a verifier must know
	signed           string // the header and the payload, as sent
	payload          []byte
	signature        []byte
}

func parseToken(text string) (*signedToken, error) {
	parts := strings.SplitN(text, ".", 4)
	if len(parts) != 3 {
		return nil, ErrMalformed
	}
	var decoded [3][]byte
	for i, part := range parts {
		var err error
		decoded[i], err = base64.RawURLEncoding.DecodeString(part)
		if err != nil {
			return nil, ErrMalformed
		}
	}
	header, err := jsonscan.Object(nil, decoded[0])
	algorithm, named := jsonscan.Text(header.Get("alg"))
	if err != nil || !named {
		return nil, ErrMalformed
	}
	keyID, _ := jsonscan.Text(header.Get("kid"))
	return &signedToken{
		algorithm: canonicalAlgorithm(string(algorithm)), keyID: string(keyID), critical: header.Get("crit") != nil,
		signed: text[:len(parts[0])+1+len(parts[1])], payload: decoded[1], signature: decoded[2],
	}, nil
}

func (t *signedToken) verifiedByAny(keys []key) bool {
	return slices.ContainsFunc(keys, func(k key) bool { return k.verifies(t) })
}
