package auth_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
)

func ecKey(curve elliptic.Curve) *ecdsa.PrivateKey {
	return must(ecdsa.GenerateKey(curve, rand.Reader))
}

func es256(key *ecdsa.PrivateKey) string { return sign(jwt.SigningMethodES256, key, `{}`) }

func TestTheKeyDecidesTheAlgorithms(t *testing.T) {
	families := map[string]crypto.Signer{
		"RS256 RS384 RS512 PS256 PS384 PS512": rsaKey(),

		"ES256": ecKey(elliptic.P256()),
		"ES384": ecKey(elliptic.P384()),
		"ES512": ecKey(elliptic.P521()),
		"EdDSA": ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)),
	}
	tokens := map[string]string{"none": unsigned(`{}`)}
	options := map[string]config.Auth{"HS256 HS384 HS512": {Secret: secret}}
	for _, name := range []string{"HS256", "HS384", "HS512"} {
		tokens[name] = sign(jwt.GetSigningMethod(name), []byte(secret), `{}`)
	}
	for family, key := range families {
		options[family] = config.Auth{PublicKey: writeFile(t, publicPEM(key))}
		tokens["HS256 with the public key of "+family] = sign(jwt.SigningMethodHS256, publicPEM(key), `{}`)
		for name := range strings.FieldsSeq(family) {
			tokens[name] = sign(jwt.GetSigningMethod(name), key, `{}`)
		}
	}
	for family, o := range options {
		v := withSettings(o)
		for name, token := range tokens {
			var want error
			if !slices.Contains(strings.Fields(family), name) {
				want = auth.ErrSignature
			}
			if _, err := v.check(token); !errors.Is(err, want) {
				t.Errorf("a key for %s, a token of %s: got %v, want %v", family, name, err, want)
			}
		}
	}
}

func certificate(key *ecdsa.PrivateKey, name string, issuerKey *ecdsa.PrivateKey, issuer string) []byte {
	named := func(name string) *x509.Certificate { return &x509.Certificate{Subject: pkix.Name{CommonName: name}} }
	der := must(x509.CreateCertificate(rand.Reader, named(name), named(issuer), key.Public(), issuerKey))
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
}

func TestEveryKeyOfAFileCountsButNotAChainsAuthorities(t *testing.T) {
	a, b, authority := ecKey(elliptic.P256()), ecKey(elliptic.P256()), ecKey(elliptic.P256())
	private := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY"})
	for name, c := range map[string]struct {
		file    [][]byte
		warning string
	}{
		"two keys":               {file: [][]byte{publicPEM(a), []byte("the next one:\n"), publicPEM(b)}},
		"a renewed certificate":  {file: [][]byte{certificate(a, "idp", a, "idp"), certificate(b, "idp", b, "idp")}},
		"a chain and a key":      {file: [][]byte{certificate(a, "idp", authority, "ca"), certificate(authority, "ca", authority, "ca"), publicPEM(b)}},
		"a private key too":      {[][]byte{publicPEM(a), private, publicPEM(b)}, "block 2: found PRIVATE KEY"},
		"a last block cut short": {[][]byte{publicPEM(a), publicPEM(b), publicPEM(authority)[:70]}, "cut short"},
	} {
		v := withSettings(config.Auth{PublicKey: writeFile(t, slices.Concat(c.file...))})
		if log := v.log.String(); !strings.Contains(log, c.warning) || c.warning == "" && log != "" {
			t.Errorf("%s: the log is %q, want %q", name, log, c.warning)
		}
		for key, want := range map[*ecdsa.PrivateKey]error{a: nil, b: nil, authority: auth.ErrSignature} {
			if _, err := v.check(es256(key)); !errors.Is(err, want) {
				t.Errorf("%s: got %v, want %v", name, err, want)
			}
		}
	}
}

func TestReloadKeepsTheOldKeysWhileTheFileIsUnusable(t *testing.T) {
	old, next := ecKey(elliptic.P256()), ecKey(elliptic.P256())
	name := writeFile(t, publicPEM(old))
	v := withSettings(config.Auth{PublicKey: name})
	for _, step := range []struct {
		file           []byte
		fails          bool
		valid, invalid *ecdsa.PrivateKey
	}{
		{nil, true, old, next},
		{publicPEM(next)[:70], true, old, next},
		{publicPEM(next), false, next, old},
	} {
		if err := os.WriteFile(name, step.file, 0o600); err != nil {
			t.Fatal(err)
		}
		err := v.Reload()
		_, valid := v.check(es256(step.valid))
		_, invalid := v.check(es256(step.invalid))
		if (err != nil) != step.fails || valid != nil || invalid == nil {
			t.Errorf("%q: reload: %v; the right key: %v; the other: %v", step.file, err, valid, invalid)
		}
	}
}

func TestEverySecretCountsHoweverItsFileWasSaved(t *testing.T) {
	const previous = "the secret that was in use before"
	for _, o := range []config.Auth{
		{Secret: secret, PreviousSecret: previous},
		{SecretFile: writeFile(t, []byte(secret)), PreviousSecret: previous},
		{SecretFile: writeFile(t, []byte("\ufeff"+secret+" \r\n\r\n#until May\r\n"+previous+"\r\n"))},
	} {
		v := withSettings(o)
		for key, want := range map[string]error{secret: nil, previous: nil, "#until May": auth.ErrSignature, "": auth.ErrSignature} {
			if _, err := v.check(sign(jwt.SigningMethodHS256, []byte(key), `{}`)); !errors.Is(err, want) {
				t.Errorf("%+v, signed with %q: got %v, want %v", o, key, err, want)
			}
		}
	}
}

func TestASecretUnder32BytesGetsAWarning(t *testing.T) {
	for length, warns := range map[int]bool{31: true, 32: false} {
		text := secret[:length]
		for _, o := range []config.Auth{{Secret: text}, {Secret: secret, PreviousSecret: text}, {SecretFile: writeFile(t, []byte(text))}} {
			if log := withSettings(o).log.String(); strings.Contains(log, "WARN") != warns || strings.Contains(log, text) {
				t.Errorf("%d bytes: the log is %q", length, log)
			}
		}
	}
}

func TestUnusableOptionsAreRefusedByCause(t *testing.T) {
	file := func(content []byte) string { return writeFile(t, content) }
	key := publicPEM(ecKey(elliptic.P256()))
	for want, o := range map[string]auth.Options{
		"needs --jwt-secret,":         {Auth: config.Auth{Enabled: true}},
		"--jwt-public-key, not both":  {Auth: config.Auth{Secret: secret, PublicKey: file(key)}},
		"--jwt-secret-file, not both": {Auth: config.Auth{Secret: secret, SecretFile: file([]byte(secret))}},
		"needs --jwt-secret beside":   {Auth: config.Auth{PreviousSecret: secret}},
		"checks no signatures":        {Auth: config.Auth{Secret: secret, Unverified: true}},
		"P-256":                       {Auth: config.Auth{PublicKey: file(publicPEM(ecKey(elliptic.P224())))}},
		"no PEM block":                {Auth: config.Auth{PublicKey: file([]byte("ssh-ed25519 AAAA"))}},
		"found PRIVATE KEY":           {Auth: config.Auth{PublicKey: file(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY"}))}},
		"holds no secret":             {Auth: config.Auth{SecretFile: file([]byte(" \n"))}},
		"a PEM block, not secrets":    {Auth: config.Auth{SecretFile: file(key)}},
		"--jwt-jwks-url must be":      {Auth: config.Auth{JWKSURL: "idp.example/keys", Issuer: "*", Audience: "*"}},
		"needs --jwt-audience, with":  {Auth: config.Auth{Secret: secret, AudienceClaim: "client_id"}},
		"--auth-url must be":          {Auth: config.Auth{URL: "ftp://app.example"}},
		"--auth-url has a port":       {Auth: config.Auth{URL: "http://127.0.0.1:80800/auth"}},
		"needs --allow-origin":        {Auth: config.Auth{Secret: secret, Cookie: "token"}},
		"forged cookie":               {Auth: config.Auth{Unverified: true, Cookie: "token"}, OriginsListed: true},
		"name alone":                  {Auth: config.Auth{Secret: secret, Cookie: "token=x"}, OriginsListed: true},
		"--grant-publish: pattern":    {Auth: config.Auth{Secret: secret}, Grants: config.Grants{Publish: []string{"[a"}}},
		`"a[{sub}]", {sub} is inside`: {Auth: config.Auth{Secret: secret}, Grants: config.Grants{Subscribe: []string{"a[{sub}]"}}},
		"after a backslash":           {Auth: config.Auth{Secret: secret}, Grants: config.Grants{Subscribe: []string{`a\{sub}`}}},
	} {
		if _, err := tryNew(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
