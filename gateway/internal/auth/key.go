package auth

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// minRSABits is the least that RFC 7518 allows.
const minRSABits = 2048

var errWeakKey = fmt.Errorf("the key must be RSA of %d bits or more, P-256, P-384, P-521 or Ed25519", minRSABits)

// key verifies signatures of the algorithms that suit it. A token's header can only choose among those.
type key struct {
	id         string // its "kid" in a key set
	material   jwt.VerificationKey
	algorithms []string
}

func secretKey(secret []byte) key {
	return key{material: secret, algorithms: []string{"HS256", "HS384", "HS512"}}
}

var curveAlgorithms = map[string]string{"P-256": "ES256", "P-384": "ES384", "P-521": "ES512"}

func publicKey(material jwt.VerificationKey) (key, error) {
	k := key{material: material}
	switch material := material.(type) {
	case *rsa.PublicKey:
		if material.N.BitLen() >= minRSABits {
			k.algorithms = []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512"}
		}
	case *ecdsa.PublicKey:
		if algorithm, ok := curveAlgorithms[material.Curve.Params().Name]; ok {
			k.algorithms = []string{algorithm}
		}
	case ed25519.PublicKey:
		k.algorithms = []string{"EdDSA"}
	}
	if k.algorithms == nil {
		return k, errWeakKey
	}
	return k, nil
}

// canonicalAlgorithm maps the newer of EdDSA's two names to the older.
func canonicalAlgorithm(name string) string {
	if name == "Ed25519" {
		return "EdDSA"
	}
	return name
}

func (k key) verifies(t *signedToken) bool {
	return slices.Contains(k.algorithms, t.algorithm) &&
		jwt.GetSigningMethod(t.algorithm).Verify(t.signed, t.signature, k.material) == nil
}

// signedToken is a JSON Web Token taken apart. Nothing in it can be believed until a key verifies it.
type signedToken struct {
	algorithm, keyID string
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
		if decoded[i], err = base64.RawURLEncoding.DecodeString(part); err != nil {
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
		algorithm: canonicalAlgorithm(string(algorithm)), keyID: string(keyID),
		signed: text[:len(parts[0])+1+len(parts[1])], payload: decoded[1], signature: decoded[2],
	}, nil
}

func (t *signedToken) verifiedByAny(keys []key) bool {
	return slices.ContainsFunc(keys, func(k key) bool { return k.verifies(t) })
}
