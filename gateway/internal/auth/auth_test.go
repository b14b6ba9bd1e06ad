package auth_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
)

var secret = []byte("a secret for tests")

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func sign(method jwt.SigningMethod, key any, payload string) string {
	var claims jwt.MapClaims
	if err := json.Unmarshal([]byte(payload), &claims); err != nil {
		panic(err)
	}
	return must(jwt.NewWithClaims(method, claims).SignedString(key))
}

func hs256(payload string) string { return sign(jwt.SigningMethodHS256, secret, payload) }

func unsigned(payload string) string {
	return sign(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, payload)
}

func grant(payload string) *auth.Grant {
	return must(must(auth.New(auth.Options{Secret: secret})).Verify(hs256(payload)))
}

func publicPEM(key crypto.Signer) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(key.Public()))})
}

func TestTheKeyPinsTheAlgorithm(t *testing.T) {
	rsaKey := must(rsa.GenerateKey(rand.Reader, 2048))
	keys := map[jwt.SigningMethod]crypto.Signer{
		jwt.SigningMethodRS256: rsaKey,
		jwt.SigningMethodES256: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)),
		jwt.SigningMethodEdDSA: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)),
	}
	for method, key := range keys {
		file := publicPEM(key)
		v := must(auth.New(auth.Options{PublicKeyPEM: file}))
		if g, err := v.Verify(sign(method, key, `{"sub":"ann"}`)); err != nil || g.Subject() != "ann" {
			t.Errorf("%s: own token: %v", method.Alg(), err)
		}
		wrong := map[string]string{
			"none":                      unsigned(`{}`),
			"HS256 with the public key": sign(jwt.SigningMethodHS256, file, `{}`),
			"RS512":                     sign(jwt.SigningMethodRS512, rsaKey, `{}`),
		}
		for other, otherKey := range keys {
			if other != method {
				wrong[other.Alg()] = sign(other, otherKey, `{}`)
			}
		}
		for name, token := range wrong {
			if _, err := v.Verify(token); !errors.Is(err, auth.ErrSignature) {
				t.Errorf("%s key, %s token: %v", method.Alg(), name, err)
			}
		}
	}
}

func TestRefusalsNameTheCauseAndNotTheToken(t *testing.T) {
	v := must(auth.New(auth.Options{Secret: secret}))
	for _, c := range []struct {
		token string
		want  error
	}{
		{"", auth.ErrNoToken},
		{"hidden", auth.ErrMalformed},
		{unsigned(`{}`), auth.ErrSignature},
		{sign(jwt.SigningMethodHS256, []byte("other"), `{}`), auth.ErrSignature},
		{sign(jwt.SigningMethodHS512, secret, `{}`), auth.ErrSignature},
		{hs256(`{"exp":0}`), auth.ErrExpired},
		{hs256(fmt.Sprintf(`{"exp":%d}`, time.Now().Unix()-1)), auth.ErrExpired},
		{hs256(fmt.Sprintf(`{"nbf":%d}`, time.Now().Unix()+3600)), auth.ErrNotYetValid},
		{hs256(`{"exp":"hidden"}`), auth.ErrMalformed},
		{hs256(`{"signalbox":{"subscribe":"hidden"}}`), auth.ErrMalformed},
		{hs256(`{"signalbox":{"publish":["[hidden"]}}`), auth.ErrMalformed},
		{hs256(`{"icepeak":{"version":2,"whitelist":[]}}`), auth.ErrMalformed},
		{hs256(`{"icepeak":{"version":1,"whitelist":[{"path":["hidden"],"modes":["read"]}]}}`), auth.ErrMalformed},
		{hs256(`{"icepeak":{"version":1,"whitelist":[{"prefix":[],"modes":["hidden"]}]}}`), auth.ErrMalformed},
	} {
		g, err := v.Verify(c.token)
		if g != nil || !errors.Is(err, c.want) || strings.Contains(err.Error(), "hidden") {
			t.Errorf("%s: got %v, want %v", c.token, err, c.want)
		}
	}
}

func TestUnverifiedStillAppliesTimesAndClaims(t *testing.T) {
	v := must(auth.New(auth.Options{Unverified: true}))
	g := must(v.Verify(unsigned(`{"signalbox":{"subscribe":["a"]}}`)))
	if !g.CanSubscribe("a") || g.CanSubscribe("b") {
		t.Error("the claim was not applied")
	}
	if _, err := v.Verify(hs256(`{"exp":1}`)); !errors.Is(err, auth.ErrExpired) {
		t.Errorf("expired token: %v", err)
	}
}

func TestUnusableOptionsAreRefusedByCause(t *testing.T) {
	p384 := publicPEM(must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)))
	for want, o := range map[string]auth.Options{
		"needs --jwt-secret":   {},
		"not both":             {Secret: secret, PublicKeyPEM: p384},
		"checks no signatures": {Secret: secret, Unverified: true},
		"P-256":                {PublicKeyPEM: p384},
		"no PEM block":         {PublicKeyPEM: []byte("ssh-ed25519 AAAA")},
		"found PRIVATE KEY":    {PublicKeyPEM: pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY"})},
	} {
		if _, err := auth.New(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestWithoutAVerifierEverythingButAdminIsOpen(t *testing.T) {
	g := must((*auth.Verifier)(nil).Verify("anything"))
	if !g.CanSubscribe("t") || !g.CanPublish("t") || !g.CanRead(nil) || !g.CanWrite(nil) ||
		g.Admin() || !g.Expires().IsZero() || g.Subject() != "" {
		t.Error("the nil grant is not the open grant")
	}
}

func TestAGrantAllowsOnlyWhatItNames(t *testing.T) {
	g := grant(`{"exp":4102444800,"signalbox":{"subscribe":["room-*"],"publish":["foo"]},"icepeak":{"version":1,
		"whitelist":[{"prefix":["foo"],"modes":["read"]},{"prefix":["a","b"],"modes":["write"]}]}}`)
	admin, empty := grant(`{"signalbox":{"admin":true}}`), grant(`{}`)
	for i, c := range []struct{ got, want bool }{
		{g.CanSubscribe("room-1"), true},
		{g.CanSubscribe("foo"), false},
		{g.CanPublish("foo"), true},
		{g.CanPublish("foobar"), false},
		{g.CanRead([]string{"foo"}), true},
		{g.CanRead([]string{"foo", "x"}), true},
		{g.CanRead([]string{"foobar"}), false},
		{g.CanRead([]string{"foo/x"}), false},
		{g.CanRead(nil), false},
		{g.CanRead([]string{"a", "b"}), false},
		{g.CanWrite([]string{"a", "b"}), true},
		{g.CanWrite([]string{"a"}), false},
		{g.CanWrite([]string{"foo"}), false},
		{g.Admin(), false},
		{g.Expires().Equal(time.Unix(4102444800, 0)), true},
		{admin.Admin() && admin.CanSubscribe("t") && admin.CanPublish("t"), true},
		{admin.CanRead([]string{"a"}), false},
		{empty.CanSubscribe("") || empty.CanPublish("") || empty.CanRead(nil) || empty.CanWrite(nil), false},
		{empty.Expires().IsZero(), true},
	} {
		if c.got != c.want {
			t.Errorf("case %d: got %v", i, c.got)
		}
	}
}

func TestTopicChecksDoNotAllocate(t *testing.T) {
	g, topic := grant(`{"signalbox":{"subscribe":["x","room-*"],"publish":["room-[0-9]"]}}`), []byte("room-1")
	if n := testing.AllocsPerRun(100, func() { _ = g.CanSubscribe(string(topic)) && g.CanPublish(string(topic)) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
