package auth

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/MicahParks/jwkset"
	"github.com/bytedance/sonic"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// ignoredKey may be meant for signatures, but cannot be used.
type ignoredKey struct{ id, cause string }

// parseKeySet skips the keys that cannot verify tokens: providers also publish keys for encryption.
func parseKeySet(body []byte) (keys []key, ignored []ignoredKey, err error) {
	set, err := parseObject(body)
	if err != nil {
		return nil, nil, fmt.Errorf("the answer is not a JSON object: %w", err)
	}
	if set.get("jwks_uri") != nil {
		return nil, nil, errors.New(`the answer is the provider's discovery document; use the URL in its "jwks_uri"`)
	}
	items, err := jsonscan.Array(nil, set.get("keys"))
	if err != nil {
		return nil, nil, errors.New(`the answer has no "keys" array`)
	}
	for _, item := range items {
		var fields jwkset.JWKMarshal
		var k key
		err := sonic.ConfigStd.Unmarshal(item, &fields) // which, unlike strictJSON, takes names in any case
		if fields.USE == jwkset.UseEnc || len(fields.KEYOPS) > 0 && !slices.Contains(fields.KEYOPS, jwkset.KeyOpsVerify) {
			continue
		}
		if err == nil {
			k, err = parseJWK(fields)
		}
		if err != nil {
			ignored = append(ignored, ignoredKey{fields.KID, err.Error()})
		} else {
			keys = append(keys, k)
		}
	}
	return keys, ignored, nil
}

// toBase64URL mends the numbers of a provider that writes them in standard base64.
var toBase64URL = strings.NewReplacer("+", "-", "/", "_").Replace

func parseJWK(fields jwkset.JWKMarshal) (k key, err error) {
	// The certificates only repeat the key, and Go refuses some that others accept, as with a negative serial number.
	fields.X5C = nil
	fields.N, fields.E, fields.X, fields.Y = toBase64URL(fields.N), toBase64URL(fields.E), toBase64URL(fields.X), toBase64URL(fields.Y)
	// Leaving the Private option off refuses symmetric keys, which anyone who can fetch the set would know.
	jwk, err := jwkset.NewJWKFromMarshal(fields, jwkset.JWKMarshalOptions{}, jwkset.JWKValidateOptions{SkipAll: true})
	if err != nil {
		return k, err
	}
	k, err = publicKey(jwk.Key())
	if err != nil {
		return k, err
	}
	k.id = fields.KID
	if fields.ALG != "" {
		only := canonicalAlgorithm(string(fields.ALG))
		if !slices.Contains(k.algorithms, only) {
			return k, fmt.Errorf(`its "alg" must be one of %s`, strings.Join(k.algorithms, ", "))
		}
		k.algorithms = []string{only}
	}
	return k, nil
}
