package web_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

const allowOrigin = "Access-Control-Allow-Origin"

func TestByDefaultAnyPageMayReadAnswersAndRefusals(t *testing.T) {
	g := gt.Start(t, signalling, func(c *gateway.Config) { c.Auth = gateway.AuthConfig{Enabled: true, Unverified: true} })
	preflight := g.Do("OPTIONS", "/signal", "", "Origin", "https://app.example", "Access-Control-Request-Method", "POST")
	contains(t, preflight.Header.Get("Access-Control-Allow-Headers"), "Authorization")
	for status, r := range map[int]gt.Response{
		http.StatusNoContent:    preflight,
		http.StatusOK:           g.Do("GET", "/healthz", "", "Origin", "https://app.example"),
		http.StatusUnauthorized: g.Do("POST", "/signal", form(1), "Origin", "https://app.example"),
	} {
		if r.Status != status || r.Header.Get(allowOrigin) != "*" {
			t.Errorf("got %+v, want %d for any origin", r, status)
		}
	}
}

func TestOnlyListedOriginsGetIn(t *testing.T) {
	g := gt.Start(t, signalling, func(c *gateway.Config) { c.AllowOrigins = []string{"HTTPS://App.Example:443/"} })
	for origin, allowed := range map[string]bool{
		"https://app.example": true, "http://" + g.Addr: true, "": true,
		"http://app.example": false, "https://app.example:8443": false, "https://app.example.test": false, "null": false,
	} {
		conn, status, _ := gt.TryDial("ws://"+g.Addr+"/signal", &websocket.DialOptions{HTTPHeader: http.Header{"Origin": {origin}}})
		if conn != nil {
			_ = conn.CloseNow()
		}
		r := g.Do("POST", "/signal", form(1), "Origin", origin)
		switch {
		case allowed && (status != http.StatusSwitchingProtocols || r.Status != http.StatusOK),
			!allowed && (status != http.StatusForbidden || r.Status != http.StatusForbidden || r.Header.Get(allowOrigin) != ""):
			t.Errorf("%q: handshake %d, POST %+v", origin, status, r)
		}
	}
	header := g.Stream("/events?topic=t", "Origin", "https://app.example").Header
	if header.Get(allowOrigin) != "https://app.example" || header.Get("Vary") != "Origin" {
		t.Errorf("a stream's header is %v", header)
	}
}

func TestNoOtherPageReachesTheAdminListener(t *testing.T) {
	g := gt.Start(t, signalling, func(c *gateway.Config) { c.AdminHosts = []string{"ops.example"} })
	for _, c := range []struct {
		name, value string
		status      int
	}{
		{"Origin", "http://" + g.Admins[0], 200},
		{"Host", "ops.example:8081", 200},
		{"Host", "localhost", 200},
		{"Origin", "https://app.example", 403},
		{"Origin", "null", 403},
		{"Sec-Fetch-Site", "cross-site", 403},
		{"Host", "rebound.example", 403},
	} {
		if r := g.Admin("POST", "/api/publish", `{"topic":"t","data":1}`, c.name, c.value); r.Status != c.status || r.Header.Get(allowOrigin) != "" {
			t.Errorf("%s: %s: %+v", c.name, c.value, r)
		}
	}
}

func TestAnOriginIsTrustedForWhatItIsAndNotForEqualingHost(t *testing.T) {
	g := gt.Start(t, signalling, func(c *gateway.Config) {
		c.AllowOrigins = []string{"https://*.Example.com", "http://*.dev.example:3000"}
		c.Seed.PublicURLs = []string{"wss://gateway.example/seed"}
	})
	for _, c := range []struct {
		origin, host string
		allowed      bool
	}{
		{"https://app.example.com", "localhost", true},
		{"https://a.b.example.com:443", "localhost", true},
		{"http://a.dev.example:3000", "localhost", true},
		{"https://example.com", "localhost", false},
		{"https://.example.com", "localhost", false},
		{"https://badexample.com", "localhost", false},
		{"https://app.example.com.test", "localhost", false},
		{"https://other.test/.example.com", "localhost", false},
		{"https://app.example.com:8443", "localhost", false},
		{"http://app.example.com", "localhost", false},
		{"http://a.dev.example", "localhost", false},

		{"http://rebound.test:8080", "rebound.test:8080", false},
		{"http://intranet", "intranet", false},
		{"http://localhost.test", "localhost.test", false},
		{"http://192.0.2.1", "192.0.2.2", false},
		{"http://localhost:3000", "localhost:8080", false},
		{"http://localhost:8080", "LocalHost:8080", true},
		{"http://192.0.2.1", "192.0.2.1:80", true},
		{"https://[2001:db8::1]:8443", "[2001:db8::1]:8443", true},
		{"https://gateway.example", "gateway.example", true},
		{"https://gateway.example", "127.0.0.1:8080", true}, // behind a proxy that changes Host
		{"http://gateway.example", "gateway.example", false},
	} {
		r := g.Do("POST", "/signal", form(1), "Origin", c.origin, "Host", c.host)
		if c.allowed && (r.Status != http.StatusOK || r.Header.Get(allowOrigin) != c.origin) || !c.allowed && r.Status != http.StatusForbidden {
			t.Errorf("%+v got %+v", c, r)
		}
	}
	contains(t, g.Do("POST", "/signal", form(1), "Origin", "http://mine.test", "Host", "mine.test").Body, "--public-url")
}

func TestAnOriginThatCouldNeverMatchStopsTheStart(t *testing.T) {
	for _, origin := range []string{"*.example.com", "https://*", "https://*.", "https://a*.example.com", "https://a.*.com", "https://me@example.com", "https://bücher.example"} {
		if _, err := gateway.New(gateway.Config{AllowOrigins: []string{origin}}); err == nil {
			t.Errorf("%q was taken", origin)
		}
	}
}

func TestAPreflightIsGrantedTheHeadersThatItAsksFor(t *testing.T) {
	r := gt.Start(t, signalling).Do("OPTIONS", "/signal", "", "Origin", "http://localhost:3000",
		"Access-Control-Request-Method", "POST", "Access-Control-Request-Headers", "baggage,traceparent")
	contains(t, r.Header.Get("Access-Control-Allow-Headers"), "baggage, traceparent")
	contains(t, r.Header.Get("Vary"), "Access-Control-Request-Headers")
}

func TestAPageWithCredentialsIsPointedToAllowOrigin(t *testing.T) {
	g := gt.Start(t, signalling)
	contains(t, g.Stream("/events?topic=t", "Origin", "http://localhost:3000").Header.Get("Signalbox-Hint"), "--allow-origin")
	if strings.Contains(g.Logs(), "withCredentials") {
		t.Error("a request without credentials was logged")
	}
	for range 2 {
		g.Stream("/events?topic=t", "Origin", "http://localhost:3000", "Cookie", "a=b")
	}
	if n := strings.Count(g.Logs(), "(withCredentials) needs its origin in --allow-origin"); n != 1 {
		t.Errorf("the hint was logged %d times", n)
	}
}
