package web_test

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }

const (
	health = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
	post   = "POST /signal HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/x-www-form-urlencoded\r\n"
)

func signalling(c *gateway.Config) { c.Protocols = []string{"signal", "polling", "events"} }

// serve runs the built binary.
func serve(t *testing.T, flags ...string) *gt.Target {
	t.Helper()
	return gt.Spawn(t, t.TempDir(), append(flags, "--fsync=interval")...).Target
}

var withTokens = []string{"--enable-jwt-auth", "--jwt-unverified"}

func connect(t *testing.T, g *gt.Target) *gt.Wire { return gt.NewWire(t, g.Raw().TCPConn) }

// form is the body of a POST that publishes data to the topic t.
func form(data any) string {
	return "subscriber_id=a&message=" + url.QueryEscape(fmt.Sprintf(`{"type":"publish","topic":"t","data":%v}`, data))
}

func sized(body string) string { return fmt.Sprintf("Content-Length: %d\r\n\r\n%s", len(body), body) }

func chunked(body string) string {
	return fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n5;name=value\r\n%s\r\n%X\r\n%s\r\n0\r\nTrailer-Field: x\r\n\r\n", body[:5], len(body)-5, body[5:])
}

func contains(t *testing.T, text, part string) {
	t.Helper()
	if !strings.Contains(text, part) {
		t.Fatalf("%.500q lacks %q", text, part)
	}
}

func TestPipelinedRequestsAreServedInOrderUpToAnUpgrade(t *testing.T) {
	gt.EachNode(t, func(t *testing.T, g *gt.Target) {
		listener := g.Subscribe("t")
		sent := post + sized(form(1)) + "\r\n" + post + chunked(form(2)) + health +
			gt.Handshake("/signal") + gt.Frame(gt.Fin|gt.Text, `{"type":"ping"}`)
		for _, piece := range []int{len(sent), 1, 7} {
			w := connect(t, g)
			for rest := sent; rest != ""; rest = rest[min(piece, len(rest)):] {
				w.Send(rest[:min(piece, len(rest))])
				time.Sleep(10 * time.Microsecond) // for a read of its own
			}
			for n := range 2 {
				contains(t, w.ExpectBody(http.StatusOK), `"ok"`)
				listener.Expect(`{"type":"publish","topic":"t","data":%d,"clients":1}`, n+1)
			}
			contains(t, w.ExpectBody(http.StatusOK), "ok\n")
			w.ExpectStatus(http.StatusSwitchingProtocols)
			w.Expect(gt.Fin|gt.Text, `{"type":"pong"}`)
		}
		g.AwaitMetric("signalbox_input_bytes", 0)
	}, signalling)
}

func TestAConnectionIsReusedAfterALongPollAndForAnUpgrade(t *testing.T) {
	w := connect(t, gt.Start(t, signalling).Target)
	w.Send("GET /signal?subscriber_id=a&wait=0.01 HTTP/1.1\r\nHost: localhost\r\n\r\n" + health)
	contains(t, w.ExpectBody(http.StatusOK), "retry:")
	w.ExpectBody(http.StatusOK)
	w.Subscribe("t")
}

func TestExpectContinueIsAnsweredBeforeTheBody(t *testing.T) {
	g := gt.Start(t, signalling).Target
	w := connect(t, g)
	for _, framed := range []string{sized(form(1)), chunked(form(1))} {
		field, body, _ := strings.Cut(framed, "\r\n\r\n")
		w.Send(post + "Expect: 100-continue\r\n" + field + "\r\n\r\n")
		w.ExpectStatus(http.StatusContinue)
		w.Send(body)
		w.ExpectBody(http.StatusOK)
	}
	w.Send(post + "Expect: 100-continue\r\nContent-Length: 999999999\r\n\r\n")
	contains(t, w.ExpectBody(http.StatusRequestEntityTooLarge), "--max-packet-chars")
	w.ExpectEnd()
}

func TestTheLongestMessageFitsFullyPercentEncoded(t *testing.T) {
	g := gt.Start(t, signalling).Target
	const envelope = `{"type":"publish","topic":"t","data":"%s"}`
	w := connect(t, g)
	for extra, status := range []int{http.StatusOK, http.StatusRequestEntityTooLarge} {
		var body strings.Builder
		for _, b := range fmt.Appendf(nil, envelope, strings.Repeat("😀", 65_000-len(envelope)+2+extra)) {
			fmt.Fprintf(&body, "%%%02X", b)
		}
		w.Send(post + sized("subscriber_id=a&message="+body.String()))
		w.ExpectBody(status)
	}
}

func TestHEADGetsNoBody(t *testing.T) {
	g := gt.Start(t)
	g.Do("PUT", "/icepeak/big", `"`+strings.Repeat("x", 300_000)+`"`)
	w := connect(t, g.Target)
	for _, path := range []string{"/healthz", "/", "/nothing", "/events?topic=t", "/icepeak/big"} {
		w.Send("HEAD " + path + " HTTP/1.1\r\nHost: localhost\r\n\r\n" + health)
		response, err := http.ReadResponse(w.Reader, &http.Request{Method: http.MethodHead})
		if err != nil || response.ContentLength <= 0 {
			t.Fatalf("%s: %+v, %v", path, response, err)
		}
		_ = response.Body.Close()
		contains(t, w.ExpectBody(http.StatusOK), "ok\n")
	}
}

func TestTheConnectionEndsWhenTheClientAsks(t *testing.T) {
	g := gt.Start(t, signalling).Target
	for _, request := range []string{
		"GET /healthz HTTP/1.0\r\n\r\n",
		"GET /signal?subscriber_id=a&wait=0.01 HTTP/1.0\r\n\r\n",
		"GET http://localhost/healthz HTTP/1.1\r\nHost: localhost\r\nConnection: TE, Close\r\n\r\n",
		strings.Replace(post, "1.1", "1.0", 1) + "Expect: 100-continue\r\n" + sized(form(1)),
	} {
		w := connect(t, g)
		w.Send(request + health)
		w.ExpectBody(http.StatusOK)
		w.ExpectEnd()
	}
}

func TestAClientThatShutsItsHalfStillGetsItsAnswers(t *testing.T) {
	g := gt.Start(t)
	big := `"` + strings.Repeat("x", 1<<20) + `"`
	shut := func(w *gt.Wire, sent string) *gt.Wire {
		w.Send(sent)
		_ = w.Conn.(interface{ CloseWrite() error }).CloseWrite()
		return w
	}
	w := shut(g.Narrow(), "PUT /icepeak/a HTTP/1.1\r\nHost: localhost\r\n"+sized(big)+"GET /icepeak/a HTTP/1.1\r\nHost: localhost\r\n\r\n")
	w.ExpectBody(http.StatusAccepted)
	if got := w.ExpectBody(http.StatusOK); got != big {
		t.Errorf("got %d bytes of %d", len(got), len(big))
	}
	w.ExpectEnd()
	for range 20 {
		shut(connect(t, g.Target), "GET /healthz HTTP/1.0\r\n\r\n").ExpectBody(http.StatusOK)
		shut(connect(t, g.Target), "nonsense\r\n\r\n").ExpectBody(http.StatusBadRequest)
		for _, held := range []string{"/events?topic=t", "/signal?subscriber_id=a&wait=300"} {
			if _, err := io.ReadAll(shut(connect(t, g.Target), "GET "+held+" HTTP/1.0\r\n\r\n")); err != nil {
				t.Fatal(err)
			}
		}
	}
	g.AwaitMetric(`signalbox_connections{protocol="http"}`, 0)
	g.AwaitMetric("signalbox_subscriptions", 0)
}

func TestWhatTwoParsersCouldFrameDifferentlyIsRefused(t *testing.T) {
	g := gt.Start(t, signalling).Target
	const inChunks = post + "Transfer-Encoding: chunked\r\n\r\n"
	for _, request := range []string{
		post + "Content-Length: 1\r\nContent-Length: 2\r\n\r\n",
		post + "Content-Length: +1\r\n\r\n",
		post + "Content-Length : 1\r\n\r\n",
		post + "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n",
		post + "Transfer-Encoding: gzip, chunked\r\n\r\n",
		post + "X: 1\r\n folded\r\n\r\n",
		post + "X: 1\nContent-Length: 1\r\n\r\n",
		post + "X: 1\rContent-Length: 1\r\n\r\n",
		inChunks + "zz\r\n",
		inChunks + "1\r\nab\r\n",
		inChunks + "1\nx\r\n",
		inChunks + "1;" + strings.Repeat("x", 5000),
		"GET /healthz HTTP/1.1\r\n\r\n",
		"GET healthz HTTP/1.1\r\nHost: localhost\r\n\r\n",
		"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
		"\x16\x03\x01\x02\x00",
	} {
		t.Logf("%.200q", request)
		w := connect(t, g)
		w.Send(request + health)
		contains(t, w.ExpectBody(http.StatusBadRequest), `"error":"`)
		w.ExpectEnd()
	}
}

func TestHeadsAndBodiesPassAtTheirLimitAndNotOver(t *testing.T) {
	g := gt.Start(t, signalling, func(c *gateway.Config) { c.Limits.BodyBytes = 1000 }).Target
	head := func(size int) string {
		return strings.Replace(health, "Host", "X: "+strings.Repeat("x", size-len(health)-5)+"\r\nHost", 1)
	}
	const put = "PUT /healthz HTTP/1.1\r\nHost: localhost\r\n"
	for _, c := range []struct {
		at, over string
		status   int
		says     string
	}{
		{head(32 << 10), head(32<<10 + 1), 431, "32768 bytes (--max-head-bytes)"},
		{put + sized(strings.Repeat("x", 1000)), put + sized(strings.Repeat("x", 1001)), 413, "1000 bytes (--max-body-bytes)"},
		{put + chunked(strings.Repeat("x", 1000)), put + chunked(strings.Repeat("x", 1001)), 413, "--max-body-bytes"},
		{health, put + sized(strings.Repeat("x", 8<<20)), 413, "--max-body-bytes"}, // not lost to a reset
	} {
		w := connect(t, g)
		w.Send(c.at + c.over)
		w.ExpectBody(http.StatusOK)
		contains(t, w.ExpectBody(c.status), c.says)
		w.ExpectEnd()
	}
}
