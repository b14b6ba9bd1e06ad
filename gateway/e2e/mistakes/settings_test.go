package mistakes

import (
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

const secret = "a secret that is long enough for HS256"

func TestAnEmptySettingIsRefused(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{
		"auth-url", "jwt-secret", "jwt-secret-file", "jwt-public-key", "jwt-jwks-url", "jwt-issuer", "jwt-audience", "tls-cert", "tls-key",
		"nats-url", "nats-creds", "nats-ca", "redis-url", "webhook-url", "data-file", "history", "trusted-proxy", "allow-origin",
	} {
		expectRefusal(t, check(t, "--"+flag, ""), "--"+flag+": must not be empty")
		expectRefusal(t, check(t, "--config", file(t, flag+` = " "`)), ":1: "+flag+": must not be empty")
	}
	expectRefusal(t, check(t, "--config", file(t, `history = [""]`)), "empty item")
	expectRefusal(t, check(t, "--config", file(t, "\n")), "--config", "the file is empty")
	expectRefusal(t, signalbox(t, "token", "--jwt-secret", secret, "--subject", "ann", "--expires", ""), "--expires: must not be empty")

	unset := check(t, "--sentry-dsn", "", "--config", file(t, "history = []"))
	unset.Env = []string{"SIGNALBOX_REDIS_URL="}
	expectSuccess(t, unset)
}

func TestAMisspeltVariableIsRefused(t *testing.T) {
	t.Parallel()
	for name, meant := range map[string]string{
		"SIGNALBOX_AUTH_ULR": "SIGNALBOX_AUTH_URL", "SIGNALBOX_ENABLE_JWT": "SIGNALBOX_ENABLE_JWT_AUTH", "SIGNALBOX_JWKS_URL": "SIGNALBOX_JWT_JWKS_URL",
		"SIGNALBOX_LISEN": "SIGNALBOX_LISTEN", "signalbox_jwt_secret": "SIGNALBOX_JWT_SECRET",
	} {
		cmd := check(t)
		cmd.Env = []string{name + "=1"}
		expectRefusal(t, cmd, name, meant)
	}
	others := check(t)
	others.Env = []string{"SIGNALBOX_URL=a", "SIGNALBOX_HOST=a", "SIGNALBOX_VERSION=1", "SIGNALBOX_TOKEN=a", "SIGNALBOX_API_URL=a", "SIGNALBOX_ADMIN_URL=a", "SIGNALBOX_WS_URL=a"}
	expectSuccess(t, others)
}

func TestACommaInsideAGlobGrantsNothingMore(t *testing.T) {
	t.Parallel()
	token, err := signalbox(t, "token", "--jwt-secret", secret, "--subject", "ann", "--expires", "1h").Output()
	if err != nil {
		t.Fatal(err)
	}
	for name, flags := range map[string][]string{
		"array":   {"--config", file(t, `grant-subscribe = ["user.{sub},*"]`)},
		"escaped": {"--grant-subscribe", `user.{sub}\,*`},
		"class":   {"--grant-subscribe", "lobby,user.{sub}[,;]*"},
	} {
		t.Run(name, func(t *testing.T) {
			g := gt.Spawn(t, t.TempDir(), append(flags, "--enable-jwt-auth", "--jwt-secret", secret)...)
			for topic, want := range map[string]int{"user.bob": http.StatusForbidden, "user.ann,x": http.StatusOK} {
				w := g.Raw()
				w.Send("GET /events?topic=" + url.QueryEscape(topic) + " HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer " + strings.TrimSpace(string(token)) + "\r\n\r\n")
				r, err := http.ReadResponse(w.Reader, nil) //nolint:bodyclose // closing would wait for the stream's end
				if err != nil {
					t.Fatal(err)
				}
				if r.StatusCode != want {
					t.Errorf("%s: got %d, want %d", topic, r.StatusCode, want)
				}
			}
		})
	}
}

func TestASettingThatDeletesDataNeedsAUnit(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"queue-expiry", "history-ttl", "polling-expiry", "max-history-bytes", "max-store-bytes"} {
		expectRefusal(t, check(t, "--"+flag, "7"), "--"+flag+": needs a unit")
		expectRefusal(t, check(t, "--config", file(t, flag+" = 3600")), flag+": needs a unit")
	}
	expectSuccess(t, check(t, "--queue-expiry=7d", "--history-ttl=7s", "--max-history-bytes=268435456", "--max-store-bytes=4096B"))
	expectSuccess(t, check(t, "--queue-expiry=0", "--websocket-ping-interval=7", "--first-subscription-deadline-timeout=7"))
}

func TestADataFileIsLoadedOrStopsTheStart(t *testing.T) {
	t.Parallel()
	dir, data := t.TempDir(), file(t, `{"a":1}`)
	expectRefusal(t, signalbox(t, gt.ServeArgs(dir, "--data-file", data+"x")...), "--data-file", "does not exist")
	expectRefusal(t, check(t, "--data-file", data, "--protocols", "signal"), "--data-file", "--protocols")

	g := gt.Spawn(t, dir, "--data-file", data)
	expect(t, g.Do(http.MethodPut, "/icepeak/b", "2"), http.StatusAccepted)
	g.Terminate()
	expectRefusal(t, signalbox(t, gt.ServeArgs(dir, "--data-file", file(t, `{"c":3}`))...), "leave out --data-file", "a new --data-dir")

	if err := os.Remove(data); err != nil {
		t.Fatal(err)
	}
	expect(t, gt.Spawn(t, dir, "--data-file", data).Do(http.MethodGet, "/icepeak", ""), http.StatusOK, `{"a":1,"b":2}`)
}
