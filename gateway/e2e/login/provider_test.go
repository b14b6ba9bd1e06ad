package login

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

var encode = base64.RawURLEncoding.EncodeToString

// signer is one key of an identity provider.
type signer struct {
	id  string
	key *ecdsa.PrivateKey
}

func newSigner(id string) signer {
	return signer{id, must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
}

func (s signer) jwk() string {
	point := must(s.key.PublicKey.Bytes())
	return fmt.Sprintf(`{"kty":"EC","crv":"P-256","kid":%q,"use":"sig","x":%q,"y":%q}`, s.id, encode(point[1:33]), encode(point[33:]))
}

func (s signer) pem() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(s.key.Public()))})
}

func (s signer) token() credentials {
	return credentials{token: mint(jwt.SigningMethodES256, s.key, s.id, everything)}
}

func keySet(keys ...string) http.HandlerFunc {
	return answer(http.StatusOK, `{"keys":[`+strings.Join(keys, ",")+`]}`)
}

func trusting(provider *server) gt.Option {
	return func(c *gateway.Config) {
		c.Auth.JWKSURL, c.Auth.Issuer, c.Auth.Audience = provider.URL+"/keys", "*", "*"
	}
}

var rsaKey = sync.OnceValue(func() *rsa.PrivateKey { return must(rsa.GenerateKey(rand.Reader, 2048)) })

func TestAProvidersTokenGetsTheCommonGrants(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		rsaJWK := func(members string) string {
			return fmt.Sprintf(`{"kty":"RSA","e":"AQAB","n":%q,%s}`, encode(rsaKey().N.Bytes()), members)
		}
		edKey := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
		provider := serve(t, keySet(`{"kty":"future"}`, `7`,
			rsaJWK(`"kid":"pinned","alg":"RS256"`), rsaJWK(`"kid":"any"`), rsaJWK(`"kid":"sealing","use":"enc"`),
			rsaJWK(`"kid":"certified","x5c":["`+encode([]byte("a certificate that Go cannot parse"))+`"]`),
			fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","kid":"ed","x":%q}`, encode(edKey[ed25519.SeedSize:])),
			fmt.Sprintf(`{"kty":"oct","kid":"published","k":%q}`, encode([]byte(secret)))))
		d := start(trusting(provider), func(c *gateway.Config) {
			c.Auth.Issuer, c.Auth.Audience, c.Auth.Claim = "https://idp.example/", "rt", "https://app.example/rt"
			c.Grants = gateway.GrantConfig{Subscribe: []string{"a", "user.{sub}"}, Publish: []string{"user.{sub}.*"}}
		})
		const origin = `"iss":"https://idp.example/","aud":["other","rt"],`
		rs256 := func(members string) credentials {
			return credentials{token: mint(jwt.SigningMethodRS256, rsaKey(), "pinned", members)}
		}
		d.expectEveryProtocol("a provider's token", rs256(origin+`"sub":42,"https://app.example/rt":{`+wholeDocument+`}`), 200)

		for token, want := range map[string]int{
			mint(jwt.SigningMethodPS384, rsaKey(), "any", origin+`"sub":"a"`):             200,
			mint(jwt.SigningMethodRS256, rsaKey(), "", origin+`"sub":"a"`):                200,
			mint(jwt.SigningMethodRS256, rsaKey(), "certified", origin+`"sub":"a"`):       200,
			mint(jwt.SigningMethodEdDSA, edKey, "ed", origin+`"sub":"a"`):                 200,
			mint(jwt.SigningMethodPS256, rsaKey(), "pinned", origin+`"sub":"a"`):          401,
			mint(jwt.SigningMethodRS256, rsaKey(), "ed", origin+`"sub":"a"`):              401,
			mint(jwt.SigningMethodHS256, []byte(secret), "published", origin+`"sub":"a"`): 401,
		} {
			d.expectEverywhere(token, credentials{token: token}, want)
		}
		// This one causes a fetch, after which the answer is certain.
		d.expectEverywhere("a key for encryption", credentials{token: mint(jwt.SigningMethodRS256, rsaKey(), "sealing", origin+`"sub":"a"`)}, 401)
		d.expectEverywhere("nbf 20 s ahead", rs256(origin+fmt.Sprintf(`"nbf":%d`, time.Now().Unix()+20)), 200)
		for claim, members := range map[string]string{
			"iss": `"aud":"rt"`, "aud": `"iss":"https://idp.example/"`, "nbf": origin + `"nbf":1e30`, "exp": origin + `"exp":1,"EXP":1e10`,
		} {
			node := d.nodes[0]
			if r := rs256(members).try(node.Target); r.Status != 401 || !strings.Contains(r.Body, `\"`+claim+`\"`) || !strings.Contains(node.Logs(), `\"`+claim+`\"`) {
				t.Errorf("a bad %q is not named to the client and in the log: %+v", claim, r)
			}
		}

		star := rs256(origin + `"sub":"*","SignalBox":{"ADMIN":true},"https://app.example/rt":{"subscribe":["extra"]}`)
		for topic, want := range map[string]int{"user.*": 200, "extra": 200, "user.ann": 403, "b": 403} {
			if r := post(d.next(), "/signal?subscriber_id=s", star, `{"type":"subscribe","topics":["`+topic+`"]}`); r.Status != want {
				t.Errorf("subscribing to %s: got %+v, want %d", topic, r, want)
			}
		}
	})
}

func TestAProvidersKeyIsUsedOrTheLogSaysWhyNot(t *testing.T) {
	t.Parallel()
	rsaJWK := func(members, modulus string) string {
		return fmt.Sprintf(`{"kty":"RSA","e":"AQAB","n":%q,%s}`, modulus, members)
	}
	modulus := rsaKey().N.Bytes()
	provider := serve(t, keySet(newSigner("good").jwk(),
		rsaJWK(`"kid":"standard"`, base64.StdEncoding.EncodeToString(modulus)),
		rsaJWK(`"kid":"short"`, encode(modulus[:128])),
		rsaJWK(`"kid":"mislabelled","alg":"ES256"`, encode(modulus)),
		rsaJWK(`"kid":"sealing","use":"enc","alg":"RSA-OAEP"`, encode(modulus))))
	d := deploy(t, 1, trusting(provider))
	d.expectEverywhere("a key in standard base64", credentials{token: mint(jwt.SigningMethodRS256, rsaKey(), "standard", everything)}, 200)
	d.expectEverywhere("a token that causes a second fetch", newSigner("unknown").token(), 401)
	logs := d.nodes[0].Logs()
	for text, want := range map[string]int{"kid=short": 1, "2048 bits": 1, "kid=mislabelled": 1, "kid=sealing": 0, "kid=good": 0} {
		if got := strings.Count(logs, text); got != want {
			t.Errorf("the log has %q %d times, want %d:\n%s", text, got, want, logs)
		}
	}
}

func TestAnUnknownKeyCausesOneFetch(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		old, next := newSigner("old"), newSigner("next")
		provider := serve(t, keySet(old.jwk()))
		d := start(trusting(provider))
		d.expectEverywhere("the first key", old.token(), 200)

		// While the fetch stalls, its clients wait and the others do not.
		release, nodes, began := make(chan struct{}), int64(len(d.nodes)), time.Now()
		provider.behave(after(release, keySet(old.jwk(), next.jwk())))
		var waiting sync.WaitGroup
		for range 5 * nodes {
			g := d.next()
			waiting.Go(func() {
				if r := next.token().try(g); r.Status != 200 {
					t.Errorf("the next key: %+v", r)
				}
			})
		}
		gt.Eventually(t, "each node has asked", func() bool { return provider.calls.Load() >= 2*nodes })
		d.expectEverywhere("a known key during a fetch", old.token(), 200)
		close(release)
		waiting.Wait()

		for i := range 20 {
			// It gets 401 if it causes a fetch, and otherwise 503.
			if r := (signer{fmt.Sprint(i), old.key}).token().try(d.next()); r.Status != 401 && r.Status != 503 {
				t.Errorf("a made-up key: %+v", r)
			}
		}
		if calls, most := provider.calls.Load(), nodes*int64(2+time.Since(began)/(10*time.Second)); calls > most {
			t.Errorf("%d fetches, want at most %d", calls, most)
		}
	})
}

func TestATokenInAMessageWaitsForItsKey(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		for name, open := range map[string]func(*testing.T, *gt.Target, credentials, ...string) (*client, int){
			"icepeak": openReusable, "centrifuge": openCentrifuge,
		} {
			old, next := newSigner("old"), newSigner("next")
			provider := serve(t, keySet(old.jwk()))
			d := start(trusting(provider))
			d.expectEverywhere("the first key", old.token(), 200)
			provider.behave(keySet(next.jwk()))
			if _, status := open(t, d.next(), next.token(), "a"); status != 200 {
				t.Errorf("%s: got %d", name, status)
			}
		}
	})
}

func TestTheLastGoodKeysOutliveTheProvider(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		old, next := newSigner("old"), newSigner("next")
		elsewhere, provider := serve(t, keySet(next.jwk())), serve(t, answer(502, ""))
		d := start(trusting(provider), func(c *gateway.Config) { c.Auth.JWKSInterval = time.Second })
		d.expectEveryProtocol("before any key is known", old.token(), 503)
		provider.behave(keySet(old.jwk()))
		d.awaitEverywhere("the provider's key is in use", old.token(), 200)

		broken := faults(elsewhere.URL)
		maps.Copy(broken, nonsense)
		broken["no array of keys"], broken["a discovery document"] = answer(200, `{"keys":null}`), answer(200, `{"jwks_uri":"`+elsewhere.URL+`"}`)
		for name, handler := range broken {
			provider.behave(handler)
			for _, node := range d.nodes {
				const failed = `signalbox_jwks_fetches_total{outcome="failed"}`
				// The first of two failures may be an earlier behaviour's.
				for before := node.Metric(failed); node.Metric(failed) < before+2; time.Sleep(5 * time.Millisecond) {
					if err := node.Reload(); err != nil || node.Metric("signalbox_jwks_keys") != 1 || provider.calls.Load() > 5000 {
						t.Fatalf("%s was not counted as a failure: %v", name, err)
					}
				}
			}
			d.expectEverywhere("after "+name, old.token(), 200)
			d.expectEverywhere("an unknown key after "+name, next.token(), 503)
		}
		if calls := elsewhere.calls.Load(); calls > 0 {
			t.Errorf("a redirect was followed %d times", calls)
		}

		// A key that is withdrawn stops working with no unknown key to prompt a fetch.
		provider.behave(keySet(next.jwk()))
		d.awaitEverywhere("the old key is refused", old.token(), 401)
	})
}

func TestAProviderThatNeverAnswersHoldsNobodyForEver(t *testing.T) {
	t.Parallel()
	key := newSigner("key")
	d := deploy(t, 1, withSecret, trusting(serve(t, after(nil, nil))))
	d.expectEverywhere("a token of the secret", credentials{token: signed(everything)}, 200)
	d.expectEverywhere("a token of the provider", key.token(), 503)
}

func replaceFile(t *testing.T, name string, content []byte) {
	t.Helper()
	if err := os.WriteFile(name+".new", content, 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Rename(name+".new", name); err != nil {
		t.Fatal(err)
	}
}

func TestAKeyFileIsReadAgainWhenItChanges(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		first, second, third := newSigner(""), newSigner(""), newSigner("")
		name := filepath.Join(t.TempDir(), "keys.pem")
		replaceFile(t, name, append(first.pem(), second.pem()...))
		d := start(func(c *gateway.Config) { c.Auth.Enabled, c.Auth.PublicKey = true, name })
		d.expectEverywhere("the second key", second.token(), 200)
		open := d.next().Dial(first.token().in("/signal"))

		replaceFile(t, name, append(third.pem(), second.pem()...))
		d.awaitEverywhere("the new key is in use", third.token(), 200)
		d.expectEverywhere("the key that was taken out", first.token(), 401)
		open.Ping()
	})
}

func TestSIGHUPRotatesSecretsAndTheProvidersKeysAndKeepsConnections(t *testing.T) {
	eachSize(t, func(t *testing.T, size int) {
		const next = "the secret that comes after the first"
		name, withdrawn, kept := filepath.Join(t.TempDir(), "secrets"), newSigner("withdrawn"), newSigner("kept")
		replaceFile(t, name, []byte(secret+"\n"))
		provider := serve(t, keySet(withdrawn.jwk(), kept.jwk()))
		d := spawn(t, size, nil, "--jwt-secret-file", name, "--jwt-previous-secret", "short", "--jwt-leeway", "0",
			"--jwt-jwks-url", provider.URL, "--jwt-issuer", "*", "--jwt-audience", "*", "--jwt-jwks-interval", "1h")
		with := func(secret, members string) credentials {
			return credentials{token: mint(jwt.SigningMethodHS512, []byte(secret), "", members)}
		}
		hangUp := func(logged string) {
			for _, p := range d.processes {
				if err := p.Cmd.Process.Signal(syscall.SIGHUP); err != nil {
					t.Fatal(err)
				}
				gt.Eventually(t, "the log says "+logged, func() bool { return strings.Contains(p.Logs(), logged) })
			}
		}
		d.expectEverywhere("the secret", with(secret, ""), 200)
		d.expectEverywhere("the previous secret", with("short", ""), 200)
		d.expectEverywhere("the next secret, too early", with(next, ""), 401)
		d.expectEverywhere("nbf without leeway", with(secret, fmt.Sprintf(`"nbf":%d`, time.Now().Unix()+25)), 401)
		d.expectEverywhere("the provider's key", withdrawn.token(), 200)
		var open []*gt.Socket
		for _, p := range d.processes {
			open = append(open, p.Dial(with(secret, "").in("/signal")))
			gt.Eventually(t, "the short secret is warned of", func() bool { return strings.Contains(p.Logs(), "--jwt-previous-secret") })
		}

		replaceFile(t, name, nil)
		hangUp("could not reload everything")
		d.expectEverywhere("the secret, while its file is empty", with(secret, ""), 200)

		replaceFile(t, name, []byte(next+"\n"))
		provider.behave(keySet(kept.jwk()))
		hangUp("reloaded certificates and keys")
		d.expectEverywhere("the next secret", with(next, ""), 200)
		d.expectEverywhere("the old secret", with(secret, ""), 401)
		// The nodes know this key, so its tokens cause no fetch. Only a signal does.
		d.awaitEverywhere("the withdrawn key is refused", withdrawn.token(), 401)
		d.expectEverywhere("the provider's other key", kept.token(), 200)
		for _, s := range open {
			s.Ping()
		}
	})
}

func TestACookieCarriesTheToken(t *testing.T) {
	onOneAndThree(t, func(t *testing.T, start func(...gt.Option) *deployment) {
		d := start(withSecret, withOrigins, func(c *gateway.Config) { c.Auth.Cookie = "rt" })
		token := tokenOf("ann", time.Now()).token
		good := cookie("theme=dark; art=x; rt=" + token)
		d.expectEveryProtocol("a cookie", good, 200)
		d.expectEveryProtocol("another cookie", cookie("RT="+token), 401)
		if r := d.next().Do("PUT", "/icepeak/a", "1", good.header...); r.Status != 202 || r.Header.Get("Access-Control-Allow-Credentials") != "true" {
			t.Errorf("got %+v", r)
		}
		d.expectEverywhere("a quoted cookie", cookie(`rt="`+token+`"`), 200)
		d.expectEverywhere("a bad token beside the cookie", credentials{"x.y.z", good.header}, 401)
		d.expectEveryProtocol("another site's page", credentials{header: []string{"Cookie", "rt=" + token, "Origin", "https://evil.example"}}, 403)
		d.expectEverywhere("another site's image", credentials{header: []string{"Cookie", "rt=" + token, "Sec-Fetch-Site", "cross-site"}}, 401)

		// Each request of a polling subscriber may reach another node than its owner.
		for _, message := range []string{`{"type":"subscribe","topics":["t"]}`, `{"type":"ping"}`, `{"type":"publish","topic":"t","data":"hello"}`} {
			if r := post(d.next(), "/signal?subscriber_id=s", good, message); r.Status != 200 {
				t.Errorf("%s: %+v", message, r)
			}
		}
		d.next()
		if r := d.next().Do("GET", "/signal?subscriber_id=s", "", good.header...); !strings.Contains(r.Body, "hello") {
			t.Errorf("got %+v", r)
		}
	})
}

func TestCookiesNeedAListOfOrigins(t *testing.T) {
	for _, origins := range [][]string{nil, {"*"}, {site, "*"}} {
		_, err := gateway.New(gateway.Config{Auth: gateway.AuthConfig{Enabled: true, Secret: secret, Cookie: "rt"}, AllowOrigins: origins})
		if err == nil || !strings.Contains(err.Error(), "--allow-origin") {
			t.Errorf("%q: got %v", origins, err)
		}
	}
}
