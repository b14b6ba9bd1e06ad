package webhook

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"strings"
)

// minSecretBytes is the least that the Standard Webhooks specification allows.
const minSecretBytes = 24

var errSecret = errors.New(`--webhook-url needs a --webhook-secret of "whsec_" and at least 24 bytes in base64; ` +
	`make one with: echo whsec_$(openssl rand -base64 32)`)

// Secrets is the keys that sign a delivery. There are several while one replaces another.
type Secrets [][]byte

// ParseSecrets reads secrets that are separated by spaces.
func ParseSecrets(text string) (secrets Secrets, err error) {
	for word := range strings.FieldsSeq(text) {
		key, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.TrimPrefix(word, "whsec_"), "="))
		if err != nil || len(key) < minSecretBytes {
			return nil, errSecret
		}
		secrets = append(secrets, key)
	}
	if secrets == nil {
		return nil, errSecret
	}
	return secrets, nil
}

// sign returns the value of the webhook-signature header.
func (s Secrets) sign(id, timestamp string, body []byte) string {
	signatures := make([]string, len(s))
	for i, key := range s {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(id + "." + timestamp + "."))
		mac.Write(body)
		signatures[i] = "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
	}
	return strings.Join(signatures, " ")
}
