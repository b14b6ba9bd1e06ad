package mistakes

import (
	"net/http"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

const foreign = "https://stranger.example"

// handshake returns the status of a WebSocket handshake with that Host and Origin.
func handshake(t *testing.T, g *gt.Process, path, host, origin string) int {
	t.Helper()
	w := g.Raw()
	defer w.Close()
	w.Send(strings.Replace(gt.Handshake(path), "Host: localhost", "Host: "+host+"\r\nOrigin: "+origin, 1))
	return w.Response().Status
}

func TestAnOpenGatewayOnLoopbackServesNoForeignPage(t *testing.T) {
	t.Parallel()
	g := gt.Spawn(t, t.TempDir())
	expect(t, g.Do(http.MethodPut, "/icepeak/a", `"kept"`), http.StatusAccepted)
	for _, origin := range []string{foreign, "null", "file://", "http://localhost.stranger.example", "http://127.0.0.1.stranger.example", "http://192.0.2.1:8080"} {
		for _, call := range []string{"GET /icepeak", "DELETE /icepeak", "OPTIONS /icepeak", "POST /signal", "GET /events", "GET /healthz", "GET /nothing"} {
			method, path, _ := strings.Cut(call, " ")
			r := g.Do(method, path, "", "Origin", origin)
			expect(t, r, http.StatusForbidden, "--allow-origin")
			if allowed := r.Header.Get("Access-Control-Allow-Origin"); allowed != "" {
				t.Errorf("%s from %s may be read by %s", call, origin, allowed)
			}
		}
		for _, path := range []string{"/", "/icepeak", "/icepeak?method=reusable", "/seed", "/signal", "/peers", "/koshare", "/connection/websocket"} {
			if status := handshake(t, g, path, g.Addr, origin); status != http.StatusForbidden {
				t.Errorf("a socket to %s from %s got %d", path, origin, status)
			}
		}
	}

	// A name that has been pointed at this machine makes its page the gateway's own.
	expect(t, g.Do(http.MethodGet, "/icepeak", "", "Host", "stranger.example:8080"), http.StatusForbidden, "--public-url", "--trusted-proxy")
	if status := handshake(t, g, "/seed", "stranger.example", "http://stranger.example"); status != http.StatusForbidden {
		t.Errorf("a socket under a rebound name got %d", status)
	}

	// Images and forms have no Origin, and this GET would take a subscriber's messages.
	for _, header := range [][]string{
		{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "image"}, {"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"}, {"Referer", foreign + "/"},
	} {
		expect(t, g.Do(http.MethodGet, "/signal?subscriber_id=a", "", header...), http.StatusForbidden, "--allow-origin")
	}
	expect(t, g.Do(http.MethodGet, "/icepeak/a", ""), http.StatusOK, "kept")
}

func TestAnOpenGatewayOnLoopbackServesThisMachinesPages(t *testing.T) {
	t.Parallel()
	g := gt.Spawn(t, t.TempDir(), "--admin-host", "dev.example")
	for _, header := range [][]string{
		{"Origin", "http://localhost:5173"}, {"Origin", "https://app.localhost"}, {"Origin", "http://127.0.0.2:3000"}, {"Origin", "http://[::1]:3000"},
		{"Host", "gateway"}, {"Host", "host.docker.internal:8080"}, {"Host", "dev.example", "Origin", "http://dev.example"},
		{"Sec-Fetch-Site", "none"}, {"Sec-Fetch-Site", "cross-site", "Referer", "http://localhost:5173/"},
	} {
		expect(t, g.Do(http.MethodGet, "/icepeak", "", header...), http.StatusOK)
	}
	expect(t, g.Do(http.MethodGet, "/", "", "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document", "Referer", foreign+"/"), http.StatusOK)
}

func TestSettingsThatExpectVisitorsLetThemIn(t *testing.T) {
	t.Parallel()
	for _, flags := range [][]string{
		{"--allow-origin", foreign}, {"--allow-origin", "*"}, {"--public-url", "wss://gateway.example/seed"}, {"--trusted-proxy", "127.0.0.1"},
		{"--enable-jwt-auth", "--jwt-secret", secret},
	} {
		g := gt.Spawn(t, t.TempDir(), append(flags, "--protocols", "signal")...)
		expect(t, g.Do(http.MethodGet, "/healthz", "", "Origin", foreign, "Host", "gateway.example"), http.StatusOK)
	}
}
