package auth_test

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
)

const secret = "a secret that only these tests know"

var rsaKey = sync.OnceValue(func() *rsa.PrivateKey { return must(rsa.GenerateKey(rand.Reader, 2048)) })

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// sign keeps the payload byte for byte.
func sign(method jwt.SigningMethod, key any, payload string) string {
	encode := base64.RawURLEncoding.EncodeToString
	signed := encode(fmt.Appendf(nil, `{"alg":%q}`, method.Alg())) + "." + encode([]byte(payload))
	return signed + "." + encode(must(method.Sign(signed, key)))
}

func hs256(payload string, args ...any) string {
	return sign(jwt.SigningMethodHS256, []byte(secret), fmt.Sprintf(payload, args...))
}

func unsigned(payload string) string {
	return sign(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, payload)
}

func publicPEM(key crypto.Signer) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(key.Public()))})
}

func writeFile(t *testing.T, content []byte) string {
	t.Helper()
	name := filepath.Join(t.TempDir(), "keys")
	if err := os.WriteFile(name, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

// verifier has a log that the test may read, unless a back end or a key set writes to it in the background.
type verifier struct {
	*auth.Verifier
	log *strings.Builder
}

func tryNew(o auth.Options) (v verifier, err error) {
	v.log, o.Metrics = new(strings.Builder), metrics.New()
	o.Log, o.Limits = slog.New(slog.NewTextHandler(v.log, &slog.HandlerOptions{Level: slog.LevelDebug})), limit.New(o.Metrics, config.Limits{})
	v.Verifier, err = auth.New(o)
	return v, err
}

func newVerifier(o auth.Options) verifier { return must(tryNew(o)) }

func withSettings(c config.Auth) verifier { return newVerifier(auth.Options{Auth: c}) }

func withRules(c config.Auth) verifier {
	c.Secret = secret
	return withSettings(c)
}

func (v verifier) check(token string) (*auth.Grant, error) {
	return v.Admit(auth.Request{Token: token})
}

func (v verifier) grant(payload string, args ...any) *auth.Grant {
	return must(v.check(hs256(payload, args...)))
}
