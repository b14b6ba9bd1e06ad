package auth_test

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
)

// edKey returns the "x" of a new key, and a token that it has signed.
func edKey() (x, token string) {
	public, private, _ := ed25519.GenerateKey(nil)
	return base64.RawURLEncoding.EncodeToString(public), sign(jwt.SigningMethodEdDSA, private, `{}`)
}

// following returns a running verifier whose provider answers with what body holds.
func following(t *testing.T, body *atomic.Value) verifier {
	provider := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body.Load()) }))
	t.Cleanup(provider.Close)
	v := withSettings(config.Auth{JWKSURL: provider.URL, JWKSInterval: time.Hour, Issuer: "*", Audience: "*"})
	v.Start()
	t.Cleanup(v.Close)
	return v
}

func (v verifier) await(token string) error {
	result := make(chan error)
	v.Await(auth.Request{Token: token}, func(_ *auth.Grant, err error) { result <- err })
	return <-result
}

// .NET's serialisers write them so unless they are told otherwise.
func TestTheNamesInAKeyMayHaveCapitals(t *testing.T) {
	x, token := edKey()
	var body atomic.Value
	body.Store(`{"keys":[{"Kty":"OKP","Crv":"Ed25519","X":"` + x + `"}]}`)
	if err := following(t, &body).await(token); err != nil {
		t.Error(err)
	}
}

func TestAKeyForEncryptionVerifiesNothingHoweverItsUseIsSpelt(t *testing.T) {
	x, token := edKey()
	var body atomic.Value
	body.Store(`{"keys":[{"kty":"OKP","crv":"Ed25519","x":"` + x + `","Use":"enc"}]}`)
	if err := following(t, &body).await(token); !errors.Is(err, auth.ErrSignature) {
		t.Errorf("got %v", err)
	}
}

func TestAFailedFetchForAnUnknownKeyIsRepeatedBeforeTheInterval(t *testing.T) {
	const set = `{"keys":[{"kty":"OKP","crv":"Ed25519","x":%q}]}`
	oldX, oldToken := edKey()
	newX, newToken := edKey()
	var body atomic.Value
	body.Store(fmt.Sprintf(set, oldX))
	v := following(t, &body)
	awaitKey := func(token string) {
		t.Helper()
		for start := time.Now(); time.Since(start) < 30*time.Second; time.Sleep(5 * time.Millisecond) {
			if _, err := v.check(token); err == nil { // check causes no fetch
				return
			}
		}
		t.Fatal("the key was not fetched")
	}
	awaitKey(oldToken)

	body.Store("down for maintenance")
	if err := v.await(newToken); !errors.Is(err, auth.ErrUnavailable) {
		t.Fatalf("got %v", err)
	}
	body.Store(fmt.Sprintf(set, newX))
	awaitKey(newToken)
}
