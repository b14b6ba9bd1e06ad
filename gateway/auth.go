package gateway

import (
	"fmt"

	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
)

// AuthConfig says how tokens are checked. With Enabled, exactly one of the
// other fields must be set.
type AuthConfig struct {
	Enabled bool
	// Secret is the key for HS256.
	Secret string
	// PublicKey is a PEM file with the key for RS256, ES256 or EdDSA.
	PublicKey string
	// Unverified trusts a proxy in front to have checked the signatures.
	Unverified bool
}

func (c AuthConfig) verifier() (*auth.Verifier, error) {
	if !c.Enabled {
		return nil, nil
	}
	options := auth.Options{Secret: []byte(c.Secret), Unverified: c.Unverified}
	if c.PublicKey != "" {
		var err error
		if options.PublicKeyPEM, err = textfile.PEM(c.PublicKey); err != nil {
			return nil, fmt.Errorf("--jwt-public-key: %w", err)
		}
	}
	return auth.New(options)
}
