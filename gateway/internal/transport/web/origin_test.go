package web_test

import (
	"net/http"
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
