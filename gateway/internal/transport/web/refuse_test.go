package web_test

import (
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// expectRefusal checks all that every early refusal has in common, and returns its header.
func expectRefusal(t *testing.T, w *gt.Wire, status int, cause string) http.Header {
	t.Helper()
	header, rest := w.ExpectStatus(status)
	var body struct{ Result, Error string }
	text, _ := io.ReadAll(rest)
	if err := json.Unmarshal(text, &body); err != nil || body.Result != "error" || !strings.Contains(body.Error, cause) {
		t.Errorf("got %q, want an error with %q", text, cause)
	}
	if header.Get("Date") == "" || header.Get("Content-Type") != "application/json" || header.Get(allowOrigin) == "" {
		t.Errorf("the header is %v", header)
	}
	w.ExpectEnd()
	return header
}

func TestWhatIsIllegalIsRefusedFromTheHeadAlikeOnEveryRoute(t *testing.T) {
	g := serve(t)
	// No body follows these heads, so a server that waited for one would not answer.
	const put = "PUT PATH HTTP/1.1\r\nContent-Length: 5\r\n"
	const host = put + "Host: localhost\r\n"
	socket := func(old, replacement string) string {
		return strings.Replace(gt.Handshake("PATH"), old, replacement, 1)
	}
	plainProxy := strings.NewReplacer("1.1", "1.0", "Upgrade: websocket\r\n", "", "Connection: Upgrade", "Connection: close")
	for _, c := range []struct {
		head          string
		status        int
		cause, header string
	}{
		{put + "\r\n", 400, "Host header is missing", ""},
		{host + "Host: localhost\r\n\r\n", 400, "Host header is repeated", ""},
		{put + "Host: a b\r\n\r\n", 400, "Host header is not", ""},
		{put + "Host: a/b\r\n\r\n", 400, "Host header is not", ""},
		{put + "Host: a:b\r\n\r\n", 400, "Host header is not", ""},
		{put + "Host: [::g]\r\n\r\n", 400, "Host header is not", ""},
		{host + "Origin: http://a\r\nOrigin: http://b\r\n\r\n", 400, "Origin header is repeated", ""},
		{host + "Authorization: a\r\nAuthorization: b\r\n\r\n", 400, "Authorization header is repeated", ""},
		{host + "A(b): 1\r\n\r\n", 400, "malformed header line", ""},
		{host + "A b: 1\r\n\r\n", 400, "malformed header line", ""},
		{host + "A: 1\x002\r\n\r\n", 400, "control character", ""},
		{host + "Transfer-Encoding:\r\n\r\n", 400, "Transfer-Encoding", ""},
		{host + "Content-Range: bytes 0-4/9\r\n\r\n", 400, "Content-Range", ""},
		{host + "Content-Encoding: gzip\r\n\r\n", 415, "compressed", "Accept-Encoding"},
		{host + "Expect: 200-ok\r\n\r\n", 417, "Expect", ""},
		{"GET PATH#a HTTP/1.1\r\nHost: localhost\r\n\r\n", 400, "target", ""},
		{"GET PATH?\x7f HTTP/1.1\r\nHost: localhost\r\n\r\n", 400, "target", ""},
		{"GET http://me@localhostPATH HTTP/1.1\r\nHost: localhost\r\n\r\n", 400, "target's host", ""},
		{"GET ftp://localhostPATH HTTP/1.1\r\nHost: localhost\r\n\r\n", 400, "target", ""},
		{"G(T PATH HTTP/1.1\r\nHost: localhost\r\n\r\n", 400, "request line", ""},
		{"GET PATH?" + strings.Repeat("x", 40_000), 414, "--max-head-bytes", ""},

		{socket("Upgrade: websocket\r\n", ""), 426, `"Upgrade: websocket"`, "Upgrade"},
		{plainProxy.Replace(gt.Handshake("PATH")), 426, `"Upgrade: websocket"`, "Upgrade"},
		{socket("Connection: Upgrade", "Connection: keep-alive"), 400, `"Connection: Upgrade"`, ""},
		{socket("1.1", "1.0"), 505, "HTTP/1.0", ""},
		{socket("GET", "POST"), 405, "GET", "Allow"},
		{socket("Version: 13", "Version: 8"), 426, "Sec-WebSocket-Version", "Sec-WebSocket-Version"},
		{socket("Sec-WebSocket-Version: 13\r\n", ""), 400, "Sec-WebSocket-Version", ""},
		{socket("Sec-WebSocket-Key", "Other"), 400, "Sec-WebSocket-Key", ""},
		{socket("Dw==", "Dw!!"), 400, "Sec-WebSocket-Key", ""},
		{socket("Dw==", "DwAA"), 400, "Sec-WebSocket-Key", ""},
		{socket("Host:", "Sec-WebSocket-Key: BBECAwQFBgcICQoLDA0ODw==\r\nHost:"), 400, "Sec-WebSocket-Key header is repeated", ""},
		{socket("Host:", "Content-Length: 1\r\nHost:"), 400, "body", ""},
		{socket("Host: localhost\r\n", ""), 400, "Host header is missing", ""},
	} {
		for _, path := range []string{"/", "/peers", "/signal", "/seed", "/events", "/icepeak/a", "/api/publish", "/healthz", "/nothing"} {
			w, sent := connect(t, g), strings.Replace(c.head, "PATH", path, 1)
			w.Send(sent)
			if header := expectRefusal(t, w, c.status, c.cause); t.Failed() || c.header != "" && header.Get(c.header) == "" {
				t.Fatalf("%.200q got %v", sent, header)
			}
			_ = w.Close()
		}
	}
}

func TestAnEarlyRefusalOfHEADHasNoBody(t *testing.T) {
	g := serve(t, withTokens...)
	for _, rest := range []string{"Host: localhost\r\n\r\n", "\r\n", "bad line\r\n\r\n"} {
		w := connect(t, g)
		w.Send("HEAD /events HTTP/1.1\r\n" + rest)
		if answer, _ := io.ReadAll(w.Reader); !strings.HasPrefix(string(answer), "HTTP/1.1 40") || !strings.HasSuffix(string(answer), "\r\n\r\n") {
			t.Errorf("%q got %q", rest, answer)
		}
	}
}

func TestAHandshakeWithoutATokenIsChallenged(t *testing.T) {
	w := connect(t, serve(t, withTokens...))
	w.Send(gt.Handshake("/signal"))
	if header := expectRefusal(t, w, http.StatusUnauthorized, "token"); header.Get("WWW-Authenticate") != "Bearer" {
		t.Errorf("the header is %v", header)
	}
}

func TestLegalOdditiesAreServed(t *testing.T) {
	g := serve(t)
	for head, status := range map[string]int{
		"OPTIONS * HTTP/1.1\r\nHost: localhost":                                                    204,
		"OPTIONS /nothing HTTP/1.1\r\nHost: localhost":                                             404,
		"GET /healthz HTTP/1.1\r\nHost:":                                                           200,
		"GET /healthz HTTP/1.1\r\nHost: [::1]:":                                                    200,
		"GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: h2c":          200,
		"GET /healthz HTTP/1.0\r\nUpgrade: websocket\r\nExpect: anything":                          200,
		"GET /healthz HTTP/1.1\r\nHost: localhost\r\nContent-Encoding: gzip":                       200,
		"GET /signal?subscriber_id=a HTTP/1.1\r\nHost: localhost\r\nAccept: text/event-stream;q=0": 200,
		"purge /signal HTTP/1.1\r\nHost: localhost":                                                405,
	} {
		w := connect(t, g)
		w.Send(head + "\r\n\r\n")
		w.ExpectBody(status)
	}
	// The target's host replaces the header's.
	admin := gt.DialRaw(t, g.Admins[0])
	admin.Send("GET http://rebound.example/ HTTP/1.1\r\nHost: localhost\r\n\r\n")
	if admin.Response().Status != http.StatusForbidden {
		t.Error("the admin listener answered to another host")
	}
}

func TestTheFirstSubprotocolThatMeansNoOtherFormatIsAnswered(t *testing.T) {
	g := serve(t)
	for offered, want := range map[string]string{
		"json": "json", "Chat, json": "Chat", "mqtt, v12.stomp, wamp.2.json, my.v1": "my.v1", "not a token, b": "b", "stompbox": "stompbox",
		"graphql-transport-ws, centrifuge-protobuf, MQTTv3.1, ocpp1.6, base64, msgpack": "",
	} {
		for _, path := range []string{"/", "/peers", "/koshare", "/signal", "/seed", "/icepeak/a", "/?method=reusable"} {
			w := connect(t, g)
			w.Send(strings.Replace(gt.Handshake(path), "Host:", "Sec-WebSocket-Protocol: "+offered+"\r\nHost:", 1))
			if header, _ := w.ExpectStatus(http.StatusSwitchingProtocols); strings.Join(header.Values("Sec-WebSocket-Protocol"), ",") != want {
				t.Errorf("%s answers %q with %v", path, offered, header)
			}
		}
	}
}

func TestAFullNodeTellsAPageWhyAndKeepsAnEventSourceTrying(t *testing.T) {
	const page = "https://app.example"
	g := serve(t, "--max-connections=1", "--allow-origin", page)
	g.Subscribe("t")
	for _, c := range []struct {
		method, name, value string
		status              int
		says                string
	}{
		{"GET", "Accept", "*/*", 503, `{"result":"error"`},
		{"GET", "Accept", "application/json, text/event-stream", 503, `{"result":"error"`},
		{"POST", "Accept", "text/event-stream", 503, `{"result":"error"`},
		{"GET", "Accept", "text/event-stream", 200, "retry: 3000\nevent: error\ndata: the server has its 1 connections"},
		{"OPTIONS", "Access-Control-Request-Method", "POST", 204, ""},
	} {
		r := g.Do(c.method, "/signal?subscriber_id=a", "", "Origin", page, c.name, c.value)
		if r.Status != c.status || !strings.HasPrefix(r.Body, c.says) || r.Header.Get("Date") == "" ||
			r.Header.Get(allowOrigin) != page || r.Header.Get("Access-Control-Allow-Credentials") != "true" {
			t.Errorf("%+v got %+v", c, r)
		}
	}
}
