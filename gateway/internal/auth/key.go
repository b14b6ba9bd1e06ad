package auth

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"

	"github.com/golang-jwt/jwt/v5"
)

// minRSABits is the least that RFC 7518 allows for RS256.
const minRSABits = 2048

// parsePublicKey returns the first key in a PEM file and the one algorithm that it may verify.
func parsePublicKey(file []byte) (crypto.PublicKey, jwt.SigningMethod, error) {
	key, err := decodePEM(file)
	if err != nil {
		return nil, nil, fmt.Errorf("--jwt-public-key: %w", err)
	}
	switch key := key.(type) {
	case *rsa.PublicKey:
		if key.N.BitLen() >= minRSABits {
			return key, jwt.SigningMethodRS256, nil
		}
	case *ecdsa.PublicKey:
		if key.Curve == elliptic.P256() {
			return key, jwt.SigningMethodES256, nil
		}
	case ed25519.PublicKey:
		return key, jwt.SigningMethodEdDSA, nil
	}
	return nil, nil, fmt.Errorf("--jwt-public-key: the key must be RSA of %d bits or more, P-256 or Ed25519", minRSABits)
}

func decodePEM(file []byte) (crypto.PublicKey, error) {
	block, _ := pem.Decode(file)
	if block == nil {
		return nil, errors.New(`no PEM block found: expected "-----BEGIN PUBLIC KEY-----"`)
	}
	switch block.Type {
	case "PUBLIC KEY":
		return x509.ParsePKIXPublicKey(block.Bytes)
	case "RSA PUBLIC KEY":
		return x509.ParsePKCS1PublicKey(block.Bytes)
	case "CERTIFICATE":
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, err
		}
		return certificate.PublicKey, nil
	default:
		return nil, fmt.Errorf("found %s, not a public key (`openssl pkey -pubout` derives one from a private key)", block.Type)
	}
}
