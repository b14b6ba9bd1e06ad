package seed_test

import (
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func connect(url string) string { return fmt.Sprintf(`{"type":"connect","url":%q}`, url) }

func forward(url, request string) string {
	return fmt.Sprintf(`{"type":"forward","url":%q,"request":%s}`, url, request)
}

func from(url, message string) string {
	return fmt.Sprintf(`{"type":"forward","url":%q,"forward":%s}`, url, message)
}

func disconnected(url string) string {
	return fmt.Sprintf(`{"type":"event","event":{"type":"disconnected","url":%q}}`, url)
}

const notConnected = `{"type":"response","response":{"status":false,"error":"not connected to this URL"},"status":false}`

func allow(urls ...string) gatewaytest.Option {
	return func(c *gateway.Config) { c.Seed.ForwardAllow = urls }
}

// fakeServer runs serve for each WebSocket, and returns its URL.
func fakeServer(t *testing.T, serve func(*websocket.Conn)) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if conn, err := websocket.Accept(w, r, nil); err == nil {
			defer func() { _ = conn.CloseNow() }()
			serve(conn)
		}
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func selfForwardingRunsInPlace(t *testing.T, g *gatewaytest.Target) {
	s, self := g.Dial("/seed"), "HTTP://"+g.Addr+"/seed/?queues=1"
	exchange(s, forward(self, send("self", 0, "a")), forwarded, from(self, accepted))
	exchange(s, connect(self), accepted)
	exchange(s, connect(self), accepted)
	exchange(s, forward(self, subscribe("self", 0)), forwarded,
		from(self, accepted), from(self, newEvent("self", 0, "a")), from(self, waitEvent("self")))
	exchange(g.Dial("/seed"), send("self", 1, "b"), accepted)
	s.Expect(from(self, newEvent("self", 1, "b")))
	for _, nested := range []string{forward(self, ping), connect(self)} {
		expectRefusal(t, s, forward(self, nested), `cannot carry a "forward"`)
		expectForwardedRefusal(t, s, self, `cannot carry a "forward"`)
	}
	other := "ws://" + g.Addr + "/another-server"
	exchange(s, forward(other, ping), notConnected, disconnected(other))
	expectQuiet(s)
}

func TestAPublicURLRunsInPlace(t *testing.T) {
	g := gatewaytest.Start(t, func(c *gateway.Config) { c.Seed.PublicURLs = []string{"https://seed.example/"} })
	const self = "wss://seed.example:443"
	exchange(g.Dial("/seed"), forward(self, ping), forwarded, from(self, accepted))
}

func TestAClientWorksOnAnotherGatewayUntilThatDies(t *testing.T) {
	b := gatewaytest.Spawn(t, t.TempDir())
	a := gatewaytest.Start(t, allow("ws://"+b.Addr))
	s, url := a.Dial("/seed"), "http://"+b.Addr+"/?queues=1"
	exchange(s, forward(url, ping), notConnected, disconnected(url))
	s.Send(connect(url))
	s.Send(forward(url, send("q", 0, "on b"))) // while it is still connecting
	for _, want := range []string{accepted, forwarded, from(url, accepted)} {
		s.Expect(want)
	}
	expectRefusal(t, s, connect(url), "already connected")
	expectQuiet(s) // B's answer to this ping would be taken for the subscribe's
	exchange(s, forward(url, subscribe("q", 0)), forwarded,
		from(url, accepted), from(url, newEvent("q", 0, "on b")), from(url, waitEvent("q")))
	exchange(b.Dial("/seed"), send("q", 1, "live"), accepted)
	s.Expect(from(url, newEvent("q", 1, "live")))

	if err := b.Cmd.Process.Signal(syscall.SIGSTOP); err != nil {
		t.Fatal(err)
	}
	var status syscall.WaitStatus
	if _, err := syscall.Wait4(b.Cmd.Process.Pid, &status, syscall.WUNTRACED, nil); err != nil {
		t.Fatal(err)
	}
	dialling := url + "&second"
	exchange(s, connect(dialling), accepted)
	exchange(s, forward(url, ping), forwarded)
	exchange(s, send("q", 0, "on a"), accepted)
	expectQuiet(s)

	b.Kill()
	if got := s.Read() + s.Read(); got != disconnected(url)+disconnected(dialling) && got != disconnected(dialling)+disconnected(url) {
		t.Fatalf("after the kill: %s", got)
	}
	exchange(s, forward(url, ping), notConnected, disconnected(url))
	a.AwaitMetric("signalbox_seed_upstreams", 0)
}

func TestForwardingOverTLSChecksTheCertificate(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux takes its roots from SSL_CERT_FILE")
	}
	b := gatewaytest.Start(t)
	tlsProxy := httptest.NewTLSServer(httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: b.Addr}))
	defer tlsProxy.Close()
	roots := filepath.Join(t.TempDir(), "roots.pem")
	if err := os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: tlsProxy.Certificate().Raw}), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("SSL_CERT_FILE", roots) // read once, by the first handshake that needs the system's roots
	target := tlsProxy.URL + "/seed"
	misnamed := strings.Replace(target, "127.0.0.1", "localhost", 1)
	s := gatewaytest.Start(t, allow(target, misnamed)).Dial("/seed")
	exchange(s, connect(misnamed), accepted, disconnected(misnamed))
	exchange(s, connect(target), accepted)
	exchange(s, forward(target, ping), forwarded, from(target, accepted))
}

func TestAURLThatIsNotAllowedIsNeverDialled(t *testing.T) {
	var dialled atomic.Int64
	forbidden := httptest.NewUnstartedServer(http.NotFoundHandler())
	forbidden.Config.ConnState = func(net.Conn, http.ConnState) { dialled.Add(1) }
	forbidden.Start()
	defer forbidden.Close()
	redirect := httptest.NewServer(http.RedirectHandler(forbidden.URL, http.StatusFound))
	defer redirect.Close()
	address := forbidden.Listener.Addr().String()

	for _, allowed := range [][]string{nil, {"*"}, {redirect.URL, "wss://" + address + "/seed", "ws://" + address + "/only"}} {
		s := gatewaytest.Start(t, allow(allowed...)).Dial("/seed")
		for _, url := range []string{
			forbidden.URL, "ws://" + address + "/seed", "ws://" + address + "/only/../seed", redirect.URL,
			redirect.URL + "@" + address, "tcp://" + address, "", "%",
		} {
			exchange(s, connect(url), accepted, disconnected(url))
		}
	}
	if dialled.Load() != 0 {
		t.Error("it was dialled")
	}
}

func TestPingsReachConnectedServersAndUpstreamsCloseWithTheClient(t *testing.T) {
	received := make(chan string, 10)
	url := fakeServer(t, func(conn *websocket.Conn) {
		for {
			_, request, err := conn.Read(t.Context())
			received <- string(request)
			if err != nil {
				return
			}
			_ = conn.Write(t.Context(), websocket.MessageText, []byte(`{"type":"event"}`))
			_ = conn.Write(t.Context(), websocket.MessageText, []byte(`{"type":"response","to":`+string(request)+`}`))
		}
	})
	g := gatewaytest.Start(t, allow(url), func(c *gateway.Config) { c.Seed.MaxForwards = 1 })
	s := g.Dial("/seed")
	exchange(s, connect(url), accepted)
	exchange(s, ping, accepted, from(url, `{"type":"event"}`))
	exchange(s, forward(url, `{"n":1}`), forwarded, from(url, `{"type":"event"}`), from(url, `{"type":"response","to":{"n":1}}`))
	exchange(s, connect(url+"/2"), accepted,
		`{"type":"event","event":{"type":"disconnected","url":"`+url+`/2","error":"a client may forward to 1 URLs (--max-forwards)"}}`)
	_ = s.Conn.CloseNow()
	if got := <-received + <-received + <-received; got != ping+`{"n":1}` {
		t.Errorf("the server got %s before it was closed", got)
	}
	g.AwaitMetric("signalbox_seed_upstreams", 0)
}

func TestAServerThatSendsNoJSONIsDropped(t *testing.T) {
	url := fakeServer(t, func(conn *websocket.Conn) {
		_ = conn.Write(t.Context(), websocket.MessageText, []byte(`1,"url":"forged"`))
		_, _, _ = conn.Read(t.Context())
	})
	exchange(gatewaytest.Start(t, allow(url)).Dial("/seed"), connect(url), accepted, disconnected(url))
}

func TestAServerThatStopsReadingIsDropped(t *testing.T) {
	url := fakeServer(t, func(*websocket.Conn) { <-t.Context().Done() })
	s := gatewaytest.Start(t, allow(url), func(c *gateway.Config) { c.Limits.PendingBytes = 100_000 }).Dial("/seed")
	exchange(s, connect(url), accepted)
	request, answer := forward(url, send("q", 0, strings.Repeat("x", 60_000))), forwarded
	for i := 0; answer == forwarded && i < 2000; i++ {
		s.Send(request)
		answer = s.Read()
	}
	if event := s.Read(); !strings.Contains(answer, "--max-pending-bytes") || !strings.Contains(event, `"disconnected"`) {
		t.Errorf("got %s and %s", answer, event)
	}
}

func TestASlowClientPacesItsServer(t *testing.T) {
	const count = 140 // 8 MB
	content := strings.Repeat("x", 60_000)
	var sent atomic.Int64
	url := fakeServer(t, func(conn *websocket.Conn) {
		for nonce := range count {
			_ = conn.Write(t.Context(), websocket.MessageText, []byte(newEvent("q", nonce, content)))
			sent.Add(1)
		}
		_, _, _ = conn.Read(t.Context())
	})
	s := gatewaytest.Start(t, allow(url), func(c *gateway.Config) { c.Limits.PendingBytes = 500_000 }).Dial("/seed")
	s.Send(connect(url))
	var before int64
	gatewaytest.Eventually(t, "the server is held up", func() bool {
		time.Sleep(100 * time.Millisecond)
		defer func() { before = sent.Load() }()
		return before > 0 && before == sent.Load()
	})
	s.Expect(accepted)
	for nonce := range count {
		if s.Read() != from(url, newEvent("q", nonce, content)) {
			t.Fatalf("message %d is another", nonce)
		}
	}
}
