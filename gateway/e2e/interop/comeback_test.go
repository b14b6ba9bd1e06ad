package interop

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

const sharedSecret = "a secret that only these tests know"

// issuer is an identity provider with one published key at a time. Its gateways know sharedSecret too.
type issuer struct {
	url     string
	current atomic.Pointer[string]
}

func newIssuer(t *testing.T) *issuer {
	i := new(issuer)
	i.current.Store(new("first"))
	i.url = serveAt(t, func(w http.ResponseWriter, _ *http.Request) {
		id := *i.current.Load()
		x := base64.RawURLEncoding.EncodeToString(keyCalled(id).Public().(ed25519.PublicKey))
		fmt.Fprintf(w, `{"keys":[{"kty":"OKP","crv":"Ed25519","kid":%q,"x":%q}]}`, id, x)
	})
	return i
}

func (i *issuer) gateway(t *testing.T, flags ...string) *gt.Process {
	return spawnCentrifuge(t, append(flags, "--enable-jwt-auth", "--jwt-secret", sharedSecret,
		"--jwt-jwks-url", i.url, "--jwt-issuer", "issuer", "--jwt-audience", "app")...)
}

func spawnCentrifuge(t *testing.T, flags ...string) *gt.Process {
	return gt.Spawn(t, t.TempDir(), append(flags, "--fsync", "interval")...)
}

func serveAt(t *testing.T, handler http.HandlerFunc) (url string) {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func keyCalled(id string) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(fmt.Appendf(nil, "%32s", id))
}

// signedBy returns a token of Ann's for one channel, or for a connection if that is "".
func signedBy(key, channel string, more jwt.MapClaims) string {
	claims := jwt.MapClaims{"iss": "issuer", "aud": "app", "sub": "ann"}
	if channel != "" {
		claims["channel"] = channel
	}
	maps.Copy(claims, more)
	if key == sharedSecret {
		text, _ := jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(key)) // signing with a secret cannot fail
		return text
	}
	token := jwt.NewWithClaims(jwt.SigningMethodEdDSA, claims)
	token.Header["kid"] = key
	text, _ := token.SignedString(keyCalled(key)) // the key has the right type
	return text
}

func secondsAhead(claim string, seconds int64) jwt.MapClaims {
	return jwt.MapClaims{claim: time.Now().Unix() + seconds}
}

// minting serves tokens. mint is told how many it has made for that channel before.
func minting(t *testing.T, mint func(channel string, earlier int) string) (url string) {
	var mu sync.Mutex
	made := map[string]int{}
	return serveAt(t, func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		channel := r.FormValue("channel")
		fmt.Fprint(w, mint(channel, made[channel]))
		made[channel]++
	})
}

// withEachToken starts two clients. One gets its connection's tokens from mint, and the other its subscription's.
func withEachToken(t *testing.T, s sdk, g *gt.Process, steady string, mint func(channel string, earlier int) string) []*sdkClient {
	url := minting(t, mint)
	return []*sdkClient{
		s.start(t, sdkPlan{URL: centrifugeURL(g.Addr), TokenURL: url, Channels: []sdkChannel{{Name: "room", Token: steady}}}),
		s.start(t, sdkPlan{URL: centrifugeURL(g.Addr), Token: steady, Channels: []sdkChannel{{Name: "room", TokenURL: url}}}),
	}
}

var anyChannel = jwt.MapClaims{"signalbox": map[string][]string{"subscribe": {"*"}}}

func TestAnExpiredTokenOfARetiredKeyIsReplaced(t *testing.T) {
	withEachSDK(t, func(t *testing.T, s sdk) {
		g := newIssuer(t).gateway(t)
		for _, c := range withEachToken(t, s, g, signedBy("first", "", anyChannel), func(channel string, earlier int) string {
			if earlier == 0 {
				return signedBy("retired", channel, secondsAhead("exp", -3600))
			}
			return signedBy("first", channel, nil)
		}) {
			c.await(1, "subscribed")
		}
	})
}

func TestANewKeyWorksSoonAfterAnUnknownOne(t *testing.T) {
	withEachSDK(t, func(t *testing.T, s sdk) {
		provider := newIssuer(t)
		g := provider.gateway(t)
		// The unknown key comes only when the SDKs are up, so that their tokens follow it closely.
		rotate := sync.OnceFunc(func() {
			_, _ = gt.TryDo(http.MethodGet, "http://"+g.Addr+"/events?topic=room", "", "Authorization", "Bearer "+signedBy("unknown", "", nil))
			provider.current.Store(new("second"))
		})
		for _, c := range withEachToken(t, s, g, signedBy(sharedSecret, "", anyChannel), func(channel string, _ int) string {
			rotate()
			return signedBy("second", channel, nil)
		}) {
			c.await(1, "subscribed")
		}
	})
}

func TestATokenFromAClockThatIsAheadIsTriedAgain(t *testing.T) {
	withEachSDK(t, func(t *testing.T, s sdk) {
		g := newIssuer(t).gateway(t)
		for _, c := range withEachToken(t, s, g, signedBy("first", "", anyChannel), func(channel string, _ int) string {
			return signedBy("first", channel, secondsAhead("nbf", 35))
		}) {
			c.await(1, "subscribed")
		}
	})
}

func TestARenewalThatIsNotValidYetIsTriedAgain(t *testing.T) {
	withEachSDK(t, func(t *testing.T, s sdk) {
		g := newIssuer(t).gateway(t)
		for _, c := range withEachToken(t, s, g, signedBy("first", "", anyChannel), func(channel string, earlier int) string {
			if earlier == 0 {
				return signedBy("first", channel, secondsAhead("exp", 5))
			}
			return signedBy("first", channel, secondsAhead("nbf", 35))
		}) {
			c.await(2, "subscribed")
		}
	})
}

// judging starts a gateway whose back end gives each token a status and, with 200, an expiry.
func judging(t *testing.T, judge func(token string) (status int, expires int64)) *gt.Process {
	return spawnCentrifuge(t, "--auth-url", serveAt(t, func(w http.ResponseWriter, r *http.Request) {
		token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
		status, expires := http.StatusOK, ""
		if token != "steady" {
			var at int64
			status, at = judge(token)
			expires = fmt.Sprintf(`"exp":%d,`, at)
		}
		w.WriteHeader(status)
		fmt.Fprintf(w, `{%s"sub":"ann","signalbox":{"subscribe":["*"]}}`, expires)
	}))
}

func TestAFixedKeyOutlivesTheExpiryOfItsAnswer(t *testing.T) {
	withEachSDK(t, func(t *testing.T, s sdk) {
		g := judging(t, func(string) (int, int64) { return http.StatusOK, time.Now().Unix() + 3 })
		url := centrifugeURL(g.Addr)
		onConnection := s.start(t, sdkPlan{URL: url, Token: "key", Channels: []sdkChannel{{Name: "room"}}})
		onSubscription := s.start(t, sdkPlan{URL: url, Token: "steady", Channels: []sdkChannel{{Name: "room", Token: "key"}}})
		onConnection.await(2, "subscribed")
		onSubscription.await(2, "subscribed")
		if errors := onConnection.counts["error"] + onSubscription.counts["error"]; errors > 0 {
			t.Errorf("the SDK reported %d errors", errors)
		}
	})
}

// expiringAt judges a token that is its own expiry. Like most back ends, it does not know an expired one.
func expiringAt(token string) (status int, expires int64) {
	expires, _ = strconv.ParseInt(token, 10, 64)
	if time.Now().Unix() >= expires {
		return http.StatusUnauthorized, 0
	}
	return http.StatusOK, expires
}

func lasting(seconds int64) string { return strconv.FormatInt(time.Now().Unix()+seconds, 10) }

func TestAnOpaqueTokenIsReplacedWhenItHasExpired(t *testing.T) {
	withEachSDK(t, func(t *testing.T, s sdk) {
		lives := []int64{-3600, 4, 3600} // the first has expired during sleep
		for _, c := range withEachToken(t, s, judging(t, expiringAt), "steady", func(_ string, earlier int) string {
			return lasting(lives[min(earlier, 2)])
		}) {
			c.await(2, "subscribed")
		}
	})
}

func TestARenewalThatCannotBeCheckedIsTriedAgain(t *testing.T) {
	withEachSDK(t, func(t *testing.T, s sdk) {
		var failed sync.Map
		g := judging(t, func(token string) (int, int64) {
			if !strings.HasPrefix(token, "renewal") {
				return expiringAt(token)
			}
			if _, again := failed.LoadOrStore(token, true); !again {
				return http.StatusBadGateway, 0
			}
			return http.StatusOK, time.Now().Unix() + 3600
		})
		tokens := minting(t, func(channel string, earlier int) string {
			if earlier == 0 {
				return lasting(5)
			}
			return "renewal" + channel
		})
		url := centrifugeURL(g.Addr) + "?renew=1"
		onConnection := s.start(t, sdkPlan{URL: url, TokenURL: tokens, Channels: []sdkChannel{{Name: "room"}}})
		onSubscription := s.start(t, sdkPlan{URL: url, Token: "steady", Channels: []sdkChannel{{Name: "room", TokenURL: tokens}}})
		onConnection.await(2, "subscribed")
		onSubscription.await(2, "subscribed")
	})
}

func TestAConnectThatIsLateIsTriedAgain(t *testing.T) {
	withEachSDK(t, func(t *testing.T, s sdk) {
		g := spawnCentrifuge(t, "--head-timeout", "1s")
		network := relay.New(t, g.Addr)
		stalling := throttle(t, network.Addr, 1<<20, sync.OnceFunc(network.BlackHole))
		c := s.start(t, sdkPlan{URL: centrifugeURL(stalling), TimeoutMs: 5000})
		gt.Eventually(t, "the gateway gives up", func() bool { return g.Metric(`signalbox_closes_total{reason="idle"}`) > 0 })
		network.Heal()
		c.await(1, "connected")
	})
}

func TestAClientComesBackWithAllTheSubscriptionsThatItMayHave(t *testing.T) {
	withEachSDK(t, func(t *testing.T, s sdk) {
		const most = 10_000 // the default of --max-subscriptions
		g := newIssuer(t).gateway(t, "--history", "*")
		network := relay.New(t, g.Addr)
		plan := sdkPlan{URL: centrifugeURL(network.Addr), Token: signedBy("first", "", nil)}
		for i := range most {
			name := "a.channel.with.a.name.of.some.length." + strconv.Itoa(i)
			plan.Channels = append(plan.Channels, sdkChannel{Name: name, Token: signedBy(sharedSecret, name, jwt.MapClaims{"jti": strings.Repeat("x", 200)})})
		}
		c := s.start(t, plan)
		c.await(most, "subscribed")
		network.Cut()
		c.await(2, "connecting")
		for i := 0; i < most; i += most / 20 {
			publishKilobytes(t, g, plan.Channels[i].Name, 1, signedBy("first", "", jwt.MapClaims{"signalbox": map[string]bool{"admin": true}}))
		}
		network.Heal()
		c.await(2*most, "subscribed")
		c.await(20, "publication")
	})
}
