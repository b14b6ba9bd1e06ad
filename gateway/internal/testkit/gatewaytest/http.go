package gatewaytest

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"
)

// client opens a connection for each request, so that behind a balancer each
// lands on another node.
var client = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

// Response is a whole HTTP response.
type Response struct {
	Status int
	Header http.Header
	Body   string
}

// Do sends a request to the public listener. header is names and values in turn.
func (g *Target) Do(method, path, body string, header ...string) Response {
	g.t.Helper()
	return Do(g.t, method, "http://"+g.Addr+path, body, header...)
}

// Admin is Do for the first node's admin listener.
func (g *Target) Admin(method, path, body string, header ...string) Response {
	g.t.Helper()
	return Do(g.t, method, "http://"+g.Admins[0]+path, body, header...)
}

// Do sends a request and reads the whole response.
func Do(t testing.TB, method, url, body string, header ...string) Response {
	t.Helper()
	response, err := TryDo(method, url, body, header...)
	check(t, err)
	return response
}

// TryDo is Do for a request that may fail, from any goroutine.
func TryDo(method, url, body string, header ...string) (Response, error) {
	request, err := newRequest(method, url, body, header)
	if err != nil {
		return Response{}, err
	}
	response, err := (&http.Client{Transport: client.Transport, Timeout: Patience}).Do(request)
	if err != nil {
		return Response{}, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return Response{response.StatusCode, response.Header, string(text)}, err
}

func newRequest(method, url, body string, header []string) (*http.Request, error) {
	request, err := http.NewRequest(method, url, strings.NewReader(body))
	for i := 0; err == nil && i < len(header); i += 2 {
		request.Header.Set(header[i], header[i+1])
		if header[i] == "Host" {
			request.Host = header[i+1]
		}
	}
	return request, err
}

// Metric returns a series, such as `signalbox_connections{protocol="peers"}`,
// summed over the nodes. One that is not there yet is 0.
func (g *Target) Metric(series string) (sum float64) {
	g.t.Helper()
	for _, admin := range g.Admins {
		for line := range strings.Lines(Do(g.t, http.MethodGet, "http://"+admin+"/metrics", "").Body) {
			if text, ok := strings.CutPrefix(line, series+" "); ok {
				value, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
				check(g.t, err)
				sum += value
			}
		}
	}
	return sum
}

// AwaitMetric waits until a series has a value.
func (g *Target) AwaitMetric(series string, want float64) {
	g.t.Helper()
	for deadline := time.Now().Add(Patience); g.Metric(series) != want; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			g.t.Fatalf("%s is %v, want %v", series, g.Metric(series), want)
		}
	}
}

// Raw is a TCP connection for tests that write their own bytes.
type Raw struct {
	*net.TCPConn
	Reader *bufio.Reader

	t testing.TB
}

// Raw connects to the public listener.
func (g *Target) Raw() *Raw {
	g.t.Helper()
	return DialRaw(g.t, g.Addr)
}

// DialRaw opens a TCP connection that closes with the test.
func DialRaw(t testing.TB, addr string) *Raw {
	t.Helper()
	conn, err := net.DialTimeout("tcp", addr, Patience)
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(2 * Patience))
	return &Raw{TCPConn: conn.(*net.TCPConn), Reader: bufio.NewReader(conn), t: t}
}

// Send writes text.
func (r *Raw) Send(text string) {
	r.t.Helper()
	_, err := r.Write([]byte(text))
	check(r.t, err)
}

// Response reads one HTTP response.
func (r *Raw) Response() Response {
	r.t.Helper()
	response, err := http.ReadResponse(r.Reader, nil)
	check(r.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	check(r.t, err)
	return Response{response.StatusCode, response.Header, string(text)}
}

// Handshake returns a WebSocket handshake for path.
func Handshake(path string) string {
	return "GET " + path + " HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n" +
		"Sec-WebSocket-Key: AAECAwQFBgcICQoLDA0ODw==\r\nSec-WebSocket-Version: 13\r\n\r\n"
}
