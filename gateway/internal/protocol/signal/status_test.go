package signal_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestAFailedGETHasItsStatusExceptForAnEventSource(t *testing.T) {
	g := gt.Start(t)
	for _, path := range []string{"/signal", "/signal?subscriber_id=a&wait=soon", "/admin-ajax.php?subscriber_id=a"} {
		for accept, status := range map[string]int{"*/*": http.StatusBadRequest, "text/event-stream": http.StatusOK} {
			r := g.Do(http.MethodGet, path, "", "Accept", accept)
			if r.Status != status || !strings.Contains(r.Body, "event: error\n") {
				t.Errorf("%s for %s: %+v", path, accept, r)
			}
		}
	}
}

func TestALongPollWhoseTokenExpiresIsAnswered(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, func(c *gateway.Config) { c.Auth = gateway.AuthConfig{Enabled: true, Unverified: true} })
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"exp": time.Now().Add(3 * time.Second).Unix()}).SignedString([]byte("unverified"))
	if err != nil {
		t.Fatal(err)
	}
	polls := map[int]*gt.Raw{}
	for accept, status := range map[string]int{"*/*": http.StatusUnauthorized, "text/event-stream": http.StatusOK} {
		polls[status] = g.Raw()
		polls[status].Send(fmt.Sprintf("GET /signal?subscriber_id=%d&wait=300&access_token=%s HTTP/1.1\r\nHost: localhost\r\nAccept: %s\r\n\r\n", status, token, accept))
	}
	for status, poll := range polls {
		r := poll.Response()
		if r.Status != status || !strings.Contains(r.Body, "event: error\n") || !strings.Contains(r.Body, "expired") ||
			(r.Header.Get("WWW-Authenticate") != "") != (status == http.StatusUnauthorized) {
			t.Errorf("got %+v, want %d", r, status)
		}
	}
}

func TestABrowserHoldsThreeStreamsAndItsOtherTabsPoll(t *testing.T) {
	g := gt.Start(t)
	const streams = `signalbox_connections{protocol="sse"}`
	tab := func(id int, header ...string) *gt.Stream {
		return g.Stream(fmt.Sprintf("/signal?subscriber_id=%d", id), append([]string{"User-Agent", "Mozilla/5.0 (one)"}, header...)...)
	}
	first := tab(1)
	tab(2)
	tab(3)
	tab(4).ExpectEnd()
	gt.Poller{Target: g.Target, ID: "4"}.Post(`{"type":"ping"}`)
	fourth := tab(4)
	fourth.Expect(`[{"type":"pong"}]`)
	fourth.ExpectEnd()
	g.AwaitMetric(streams, 3)

	tab(5, "User-Agent", "Mozilla/5.0 (another)")
	tab(6, "X-Forwarded-For", "192.0.2.1")
	for id := 7; id < 12; id++ {
		tab(id, "User-Agent", "not a browser")
	}
	g.AwaitMetric(streams, 10)

	first.Close()
	gt.Eventually(t, "the fourth tab has the first one's stream", func() bool { return tab(4).Header.Get("Content-Length") == "" })
}
