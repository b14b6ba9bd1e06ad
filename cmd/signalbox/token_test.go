package main

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

func TestATokenHoldsBothClaims(t *testing.T) {
	c := tokenCmd{
		Secret: "s", Subject: "ann", Expires: "60", Subscribe: []string{"room-*"}, Publish: []string{"a,b"},
		Path: []string{"/a/b:c/:rw", "/:r"},
	}
	want := `{"exp":1060,"iat":1000,"icepeak":{"version":1,"whitelist":[{"prefix":["a","b:c"],"modes":["read","write"]},` +
		`{"prefix":[],"modes":["read"]}]},"signalbox":{"subscribe":["room-*"],"publish":["a,b"]},"sub":"ann"}`
	expectPayload(t, c, want)
}

func TestATokenSuitsAGatewayThatChecksAProvidersClaims(t *testing.T) {
	c := tokenCmd{
		Secret: "s", Subject: "ann", Expires: "7d", Admin: true, Info: `{"name": "Ann"}`,
		sharedFlags: sharedFlags{Issuers: "idp", Audiences: "rt", GrantsClaim: "https://app.example/rt"},
	}
	expectPayload(t, c, `{"aud":["rt"],"exp":605800,"https://app.example/rt":{"admin":true},"iat":1000,"info":{"name":"Ann"},"iss":"idp","sub":"ann"}`)
	expectPayload(t, tokenCmd{Secret: "s", Subject: "ann"}, `{"iat":1000,"sub":"ann"}`)
}

func expectPayload(t *testing.T, c tokenCmd, want string) {
	t.Helper()
	token, err := c.mint(time.Unix(1000, 0))
	if err != nil {
		t.Fatal(err)
	}
	if payload, _ := base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1]); string(payload) != want {
		t.Errorf("got  %s\nwant %s", payload, want)
	}
}

func TestATokenIsSignedAsItsKeyImplies(t *testing.T) {
	check := func(c tokenCmd, alg string, key crypto.PublicKey) {
		c.Subject, c.Secret = "ann", "s"
		token, err := c.mint(time.Now())
		if err == nil {
			_, err = jwt.Parse(token, func(*jwt.Token) (any, error) { return key, nil }, jwt.WithValidMethods([]string{alg}))
		}
		if err != nil {
			t.Errorf("%s: %v", alg, err)
		}
	}
	const next = "the secret that comes after the first"
	check(tokenCmd{}, "HS256", []byte("s"))
	check(tokenCmd{SecretFile: configFile(t, next+"\r\n"+strings.ToUpper(next)+"\r\n")}, "HS256", []byte(next))
	check(tokenCmd{Unsigned: true}, "none", jwt.UnsafeAllowNoneSignatureType)

	rsaKey, _ := rsa.GenerateKey(rand.Reader, 2048)
	ecKey, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	largeECKey, _ := ecdsa.GenerateKey(elliptic.P521(), rand.Reader)
	_, edKey, _ := ed25519.GenerateKey(rand.Reader)
	for alg, key := range map[string]crypto.Signer{"RS256": rsaKey, "ES256": ecKey, "ES512": largeECKey, "EdDSA": edKey} {
		der, _ := x509.MarshalPKCS8PrivateKey(key)
		name := filepath.Join(t.TempDir(), "key.pem")
		if err := os.WriteFile(name, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), 0o600); err != nil {
			t.Fatal(err)
		}
		check(tokenCmd{PrivateKey: name}, alg, key.Public())
	}
}

func TestAnUnusableTokenIsRefusedByCause(t *testing.T) {
	for cause, c := range map[string]tokenCmd{
		"grant nothing":     {Secret: "s"},
		"give --jwt-secret": {Subject: "ann"},
		`"rw" must end in`:  {Secret: "s", Path: []string{"rw"}},
		`"a:x" must end in`: {Secret: "s", Path: []string{"a:x"}},
		`pattern "[a"`:      {Secret: "s", Publish: []string{"[a"}},
		"--expires must be": {Secret: "s", Admin: true, Expires: "soon"},
		"--info must be":    {Secret: "s", Admin: true, Info: "Ann"},
		"no PEM block":      {PrivateKey: "token.go", Subject: "ann"},
		"no unencrypted":    {PrivateKey: configFile(t, "-----BEGIN X-----\n-----END X-----\n"), Subject: "ann"},
	} {
		if _, err := c.mint(time.Now()); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}
