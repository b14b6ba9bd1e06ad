package login

import (
	"syscall"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// spawnTrusting starts a gateway for a provider whose tokens have the claims in ours.
func spawnTrusting(t *testing.T, provider *server) *deployment {
	return spawn(t, 1, nil, "--jwt-jwks-url", provider.URL, "--jwt-issuer", "idp", "--jwt-audience", "rt")
}

const ours = `"iss":"idp","aud":"rt"`

func (s signer) tokenWith(members string) credentials {
	return credentials{token: mint(jwt.SigningMethodES256, s.key, s.id, members)}
}

func TestAProviderNeedsAnIssuerAnAudienceAndASafeWay(t *testing.T) {
	t.Parallel()
	const url = "--jwt-jwks-url=https://idp.example/keys"
	expectSettings(t, "--jwt-issuer and --jwt-audience", nil, url)
	expectSettings(t, "--jwt-issuer and --jwt-audience", nil, url, "--jwt-issuer=idp")
	expectSettings(t, "--jwt-issuer and --jwt-audience", nil, url, "--jwt-audience=rt")
	for origin, cause := range map[string]string{
		"http://idp.example": "https://", "http://192.0.2.7": "https://", "http://localhost.idp.example": "https://",
		"http://127.0.0.1.idp.example": "https://", "http://idp.internal@idp.example": "https://",

		"https://idp.example": "", "http://127.0.0.1:9": "", "http://[::1]:9": "", "http://keycloak:8080": "",
		"http://10.0.0.7": "", "http://idp.auth.svc.cluster.local.": "",
	} {
		expectSettings(t, cause, nil, "--jwt-jwks-url", origin+"/keys", "--jwt-issuer=*", "--jwt-audience=*")
	}
}

func TestAnyOfSeveralIssuersAndAudiencesWillDo(t *testing.T) {
	t.Parallel()
	key := newSigner("key")
	d := spawn(t, 1, nil, "--jwt-jwks-url", serve(t, keySet(key.jwk())).URL, "--jwt-issuer", "CN=a,O=b", "--jwt-issuer", "c",
		"--jwt-audience", "web", "--jwt-audience", "phone", "--jwt-audience-claim", "client_id")
	for members, want := range map[string]int{
		`"iss":"CN=a,O=b","client_id":"web"`:     200,
		`"iss":"c","client_id":["tv","phone"]`:   200,
		`"iss":"O=b","client_id":"web"`:          401,
		`"iss":"*","client_id":"web"`:            401,
		`"iss":"c","client_id":"tv","aud":"web"`: 401,
		`"iss":"c"`:                              401,
	} {
		d.expectEverywhere(members, key.tokenWith(members), want)
	}
}

func TestANodeIsReadyOnceItHasHadKeysWhichCanThenBeWithdrawn(t *testing.T) {
	t.Parallel()
	key := newSigner("key")
	provider := serve(t, answer(502, ""))
	d := spawnTrusting(t, provider)
	node := d.processes[0]
	expectHealth := func(when string, ready int) {
		t.Helper()
		if r, live := node.Admin("GET", "/readyz", ""), node.Admin("GET", "/healthz", ""); r.Status != ready || live.Status != 200 {
			t.Errorf("%s: /readyz gives %d %s, want %d; /healthz gives %d", when, r.Status, r.Body, ready, live.Status)
		}
	}
	publish := func(keys ...string) {
		provider.behave(keySet(keys...))
		if err := node.Cmd.Process.Signal(syscall.SIGHUP); err != nil {
			t.Fatal(err)
		}
		node.AwaitMetric("signalbox_jwks_keys", float64(len(keys)))
	}
	expectHealth("without keys", 503)
	publish(key.jwk())
	expectHealth("with a key", 200)
	d.expectEverywhere("the key", key.tokenWith(ours), 200)

	publish()
	for range 3 {
		d.expectEverywhere("the withdrawn key", key.tokenWith(ours), 401)
	}
	expectHealth("after the withdrawal", 200)
}

func TestANewKeyIsNeverRefusedForGood(t *testing.T) {
	t.Parallel()
	for name, ids := range map[string][2]string{"with ids": {"old", "next"}, "without": {}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			old, next := newSigner(ids[0]), newSigner(ids[1])
			provider := serve(t, keySet(old.jwk()))
			d := spawnTrusting(t, provider)
			d.expectEverywhere("the first key", old.tokenWith(ours), 200)
			d.expectEverywhere("a made-up key", newSigner("made-up").tokenWith(ours), 401)

			provider.behave(keySet(old.jwk(), next.jwk()))
			token := next.tokenWith(ours)
			gt.Eventually(t, "the new key is in use", func() bool {
				r := token.try(d.next())
				if r.Status != 200 && r.Status != 503 {
					t.Fatalf("got %d %s", r.Status, r.Body)
				}
				return r.Status == 200
			})
		})
	}
}
