package console_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gatewaytest.Main(m) }

func TestEachListenerServesItsOwnPageUnderThePolicy(t *testing.T) {
	g := gatewaytest.Start(t)
	const ok, absent = http.StatusOK, http.StatusNotFound
	for _, c := range []struct {
		path, contentType string
		public, admin     int
	}{
		{"/?from=a-link", "text/html", ok, ok},
		{"/console/common/style.css", "text/css", ok, ok},
		{"/console/playground/main.js", "text/javascript", ok, absent},
		{"/console/playground/data.json", "application/json", ok, absent},
		{"/console/dashboard/data.json", "application/json", absent, ok},
		{"/console/playground/../dashboard/data.json", "", absent, absent},
		{"/console/common/../dashboard/main.js", "", absent, absent},
		{"/console/common/", "", absent, absent},
		{"/console/common/absent.js", "", absent, absent},
	} {
		check := func(listener string, got gatewaytest.Response, want int) {
			if got.Status != want || want == ok && !strings.HasPrefix(got.Header.Get("Content-Type"), c.contentType) {
				t.Errorf("%s %s: got %d %s, want %d", listener, c.path, got.Status, got.Header.Get("Content-Type"), want)
			}
			if policy := got.Header.Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
				t.Errorf("%s %s: the policy is %q", listener, c.path, policy)
			}
		}
		check("public", g.Do(http.MethodGet, c.path, ""), c.public)
		check("admin", g.Admin(http.MethodGet, c.path, ""), c.admin)
	}
	if got := g.Do(http.MethodPost, "/", ""); got.Status != http.StatusMethodNotAllowed {
		t.Errorf("POST /: got %d", got.Status)
	}
}

func TestAnotherOriginCannotReadTopicNames(t *testing.T) {
	got := gatewaytest.Start(t).Admin(http.MethodGet, "/console/dashboard/data.json", "", "Origin", "https://example.com")
	if got.Status != http.StatusForbidden {
		t.Fatalf("got %d %s", got.Status, got.Body)
	}
}

func TestPlaygroundCanBeTurnedOff(t *testing.T) {
	g := gatewaytest.Start(t, func(c *gateway.Config) { c.NoPlayground = true })
	for _, path := range []string{"/", "/console/playground/main.js", "/console/playground/data.json"} {
		if got := g.Do(http.MethodGet, path, ""); got.Status != http.StatusNotFound {
			t.Errorf("%s: got %d", path, got.Status)
		}
	}
	if got := g.Admin(http.MethodGet, "/", ""); !strings.Contains(got.Body, "dashboard") {
		t.Errorf("the dashboard has gone too: %d %s", got.Status, got.Body)
	}
}
