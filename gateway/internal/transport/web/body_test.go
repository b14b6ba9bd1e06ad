package web_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestNoBodyIsKeptThatWillNotBeUsed(t *testing.T) {
	g := serve(t, append(withTokens, "--head-timeout=1m")...)
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{
		"icepeak": map[string]any{"version": 1, "whitelist": []map[string][]string{{"prefix": {"mine"}, "modes": {"read", "write"}}}},
	}).SignedString([]byte("unverified"))
	if err != nil {
		t.Fatal(err)
	}
	const size = 512 << 10
	with, part := "?access_token="+token, strings.Repeat("x", size)
	for _, c := range []struct {
		request string
		status  int
	}{
		{"POST /nothing", 404}, {"POST /", 405}, {"PUT /healthz", 200}, {"OPTIONS /signal", 204}, {"PUT /icepeak/mine", 401}, {"POST /api/publish", 401},
		{"POST /peers" + with, 426}, {"POST /events" + with, 405}, {"PUT /signal" + with, 405}, {"POST /icepeak/mine" + with, 405},
		{"PUT /icepeak/other" + with, 401}, {"GET /icepeak/mine" + with, 404},
	} {
		for _, framing := range [][2]string{
			{fmt.Sprintf("Content-Length: %d\r\n\r\n", size+1), "x"},
			{fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n%x\r\n", size), "\r\n0\r\n\r\n"},
		} {
			before := g.Metric("signalbox_received_bytes_total")
			w := connect(t, g)
			w.Send(c.request + " HTTP/1.1\r\nHost: localhost\r\n" + framing[0] + part)
			gt.Eventually(t, "the bytes have been read", func() bool { return g.Metric("signalbox_received_bytes_total") > before+size })
			if kept := g.Metric("signalbox_input_bytes"); kept > size/8 {
				t.Errorf("%.30s keeps %v bytes", c.request, kept)
			}
			w.Send(framing[1])
			w.ExpectBody(c.status)
			_ = w.Close()
		}
	}
}

func TestAClientIsNotAskedOrWaitedForToSendAnUnusedBody(t *testing.T) {
	g := serve(t, "--head-timeout=1m")
	for head, status := range map[string]int{
		"POST /events HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 1": http.StatusMethodNotAllowed,
		"POST /events HTTP/1.1\r\nContent-Length: 8000000":                   http.StatusMethodNotAllowed,
		"POST /nothing HTTP/1.1\r\nContent-Length: 1":                        http.StatusNotFound,
	} {
		w := connect(t, g)
		w.Send(head + "\r\nHost: localhost\r\n\r\n")
		w.ExpectBody(status)
		w.ExpectEnd()
	}
}

func TestASignallingGETMayHaveItsParametersInItsBody(t *testing.T) {
	g := gt.Start(t)
	g.Do("POST", "/signal", `subscriber_id=a&message={"type":"ping"}`)
	if r := g.Do("GET", "/signal", "subscriber_id=a"); r.Status != http.StatusOK || !strings.Contains(r.Body, "pong") {
		t.Errorf("%+v", r)
	}
}
