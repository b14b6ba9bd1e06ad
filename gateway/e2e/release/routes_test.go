package release

import (
	"net/http"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// The listeners of the gateway under test, in the order of its --listen.
const (
	public = iota
	peersOnly
	signalOnly
	icepeakOnly
	seedOnly
	koshareOnly
	centrifugeOnly
	metricsOnly
	admin
)

func startEveryListener(t *testing.T) (addrs []string) {
	node := gt.Start(t, func(c *gateway.Config) {
		for _, protocol := range []string{"peers", "signal", "icepeak", "seed", "koshare", "centrifuge", "metrics"} {
			c.Listen = append(c.Listen, protocol+"=127.0.0.1:0")
		}
		c.Icepeak.FirstSubscriptionDeadline = gt.Patience
		c.History.Topics = []string{"kept"}
	})
	for _, listener := range node.Listeners() {
		addrs = append(addrs, listener.Addr)
	}
	return addrs
}

func TestNoHTTPRouteIsLost(t *testing.T) {
	const (
		ping      = `subscriber_id=s&message={"type":"ping"}`
		gutenberg = "/wp-admin/admin-ajax.php?action=gutenberg_signaling_server&subscriber_id=s"
	)
	addrs := startEveryListener(t)
	for _, route := range []struct {
		listener      int
		request, body string
		status        int
		answer        string // a part of the body
	}{
		{public, "GET /", "", 200, "<html"},
		{public, "GET /healthz", "", 200, "ok"},
		{public, "GET /readyz", "", 200, "ok"},
		{public, "POST /signal", ping, 200, `"ok"`},
		{public, "GET /signal?subscriber_id=s", "", 200, "pong"},
		{public, "POST " + gutenberg, ping, 200, `"ok"`},
		{public, "GET " + gutenberg, "", 200, "pong"},
		{public, "PUT /icepeak/a/b", "17", 202, ""},
		{public, "GET /icepeak/a/b", "", 200, "17"},
		{public, "HEAD /icepeak/a/b", "", 200, ""},
		{public, "GET /icepeak", "", 200, `{"a":{"b":17}}`},
		{public, "DELETE /icepeak/a/b", "", 202, ""},
		{public, "OPTIONS /icepeak/a", "", 204, ""},
		{public, "GET /api/topics", "", 403, "admin"},
		{signalOnly, "POST /any/path", ping, 200, `"ok"`},
		{icepeakOnly, "PUT /c", "18", 202, ""},
		{icepeakOnly, "GET /c", "", 200, "18"},
		{metricsOnly, "GET /any/path", "", 200, "signalbox_connections"},
		{metricsOnly, "GET /healthz", "", 200, "ok"},
		{metricsOnly, "GET /healthcheck", "", 200, "ok"},
		{metricsOnly, "GET /readyz", "", 200, "ok"},
		{admin, "GET /", "", 200, "<html"},
		{admin, "GET /metrics", "", 200, "signalbox_connections"},
		{admin, "GET /healthz", "", 200, "ok"},
		{admin, "GET /healthcheck", "", 200, "ok"},
		{admin, "GET /readyz", "", 200, "ok"},
		{admin, "GET /debug/pprof/goroutine?debug=1", "", 200, "goroutine profile"},
		{admin, "POST /api/publish", `{"topic":"t","data":1}`, 200, `"ok"`},
		{admin, "GET /api/topics", "", 200, `"topics"`},
		{admin, "GET /api/topics/t", "", 200, `"peers"`},
		{admin, "GET /api/history/kept?limit=1&reverse=true", "", 200, `"publications"`},
		{admin, "DELETE /api/history/kept", "", 200, `"ok"`},
		{admin, "GET /api/queues?limit=1", "", 200, `"queues"`},
		{admin, "DELETE /api/queues/q", "", 404, "no queue with this id"},
	} {
		method, path, _ := strings.Cut(route.request, " ")
		r := gt.Do(t, method, "http://"+addrs[route.listener]+path, route.body)
		if r.Status != route.status || !strings.Contains(r.Body, route.answer) {
			t.Errorf("listener %d, %s: got %d %.200q, want %d with %q", route.listener, route.request, r.Status, r.Body, route.status, route.answer)
		}
	}

	for _, url := range []string{addrs[public] + "/events?topic=news", addrs[admin] + "/api/events?pattern=n*"} {
		stream := gt.OpenStream(t, "http://"+url)
		gt.Do(t, http.MethodPost, "http://"+addrs[admin]+"/api/publish", `{"topic":"news","data":"extra"}`)
		if event := stream.Next(); !strings.Contains(event.Data, `"extra"`) {
			t.Errorf("%s: got %+v", url, event)
		}
	}
}

func TestNoRouteForUsersIsLost(t *testing.T) {
	g := gt.Spawn(t, t.TempDir(), withTokens...)
	bearer := "Bearer " + sign(t, jwt.MapClaims{"signalbox": jwt.MapClaims{"admin": true}})
	for _, addr := range []string{g.Admins[0], g.Addr} {
		for _, route := range []struct{ request, body, answer string }{
			{"GET /api/users/bob", "", `"connections"`},
			{"POST /api/disconnect", `{"user":"bob","topic":"t"}`, `"ended"`},
			{"POST /api/disconnect", `{"user":"bob","revoke":true,"ttl":3600}`, `"ended"`},
			{"GET /api/revocations?limit=1&after=ann", "", `"bob"`},
			{"DELETE /api/revocations/bob", "", `"ok"`},
		} {
			method, path, _ := strings.Cut(route.request, " ")
			r := gt.Do(t, method, "http://"+addr+path, route.body, "Authorization", bearer)
			if r.Status != http.StatusOK || !strings.Contains(r.Body, route.answer) {
				t.Errorf("%s: got %d %.200q, want 200 with %q", route.request, r.Status, r.Body, route.answer)
			}
		}
	}
}

func TestNoWebSocketRouteIsLost(t *testing.T) {
	type exchange struct{ send, answer string }
	var (
		peers      = exchange{`{"type":2,"topic":"t"}`, `"peers":[`}
		signal     = exchange{`{"type":"ping"}`, `{"type":"pong"}`}
		seed       = exchange{`{"type":"ping"}`, `"status":true`}
		onePath    = exchange{"", "null"}
		reusable   = exchange{`{"type":"subscribe","paths":["a"]}`, `"code":200`}
		koshare    = exchange{`{"type":2,"topic":"t"}`, `"peers":[`}
		centrifuge = exchange{`{"id":1,"connect":{}}`, `"client"`}
	)
	addrs := startEveryListener(t)
	for _, route := range []struct {
		listener int
		path     string
		exchange
	}{
		{public, "/peers", peers},
		{public, "/", peers},
		{peersOnly, "/any/path", peers},
		{public, "/koshare", koshare},
		{koshareOnly, "/any/path", koshare},
		{public, "/connection/websocket", centrifuge},
		{centrifugeOnly, "/connection/websocket", centrifuge},
		{public, "/signal", signal},
		{public, "/", signal},
		{public, "/wp-admin/admin-ajax.php", signal},
		{signalOnly, "/any/path", signal},
		{public, "/seed", seed},
		{public, "/?queues=1", seed},
		{public, "/?forwarding=1", seed},
		{seedOnly, "/any/path", seed},
		{public, "/icepeak/a", onePath},
		{icepeakOnly, "/a", onePath},
		{public, "/icepeak?method=reusable", reusable},
		{public, "/?method=reusable", reusable},
		{icepeakOnly, "/?method=reusable", reusable},
	} {
		socket := gt.DialURL(t, "ws://"+addrs[route.listener]+route.path, nil)
		if route.send != "" {
			socket.Send(route.send)
		}
		if got := socket.Read(); !strings.Contains(got, route.answer) {
			t.Errorf("listener %d, %s: got %s, want %s", route.listener, route.path, got, route.answer)
		}
		_ = socket.Conn.CloseNow()
	}
}
