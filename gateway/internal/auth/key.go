package auth

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"fmt"
	"slices"

	"github.com/golang-jwt/jwt/v5"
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

func (t *signedToken) verifiedByAny(keys []key) bool {
	return slices.ContainsFunc(keys, func(k key) bool {
		return slices.Contains(k.algorithms, t.algorithm) && jwt.GetSigningMethod(t.algorithm).Verify(t.signed, t.signature, k.material) == nil
	})
}
