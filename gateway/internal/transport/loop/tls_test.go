package loop_test

import (
	"crypto/tls"
	"net"
	"net/http"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// secure returns the two sides of a new certificate.
func secure(t *testing.T) (gt.Option, *tls.Config) {
	t.Helper()
	pair := gt.Certificate(t)
	return func(c *gateway.Config) { c.TLSCert, c.TLSKey = pair.CertFile, pair.KeyFile }, &tls.Config{RootCAs: pair.Roots, ServerName: "localhost"}
}

func eachVersion(t *testing.T, test func(t *testing.T, g *gt.Target, over func(net.Conn) *gt.Wire), options ...gt.Option) {
	t.Helper()
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		t.Run(tls.VersionName(version), func(t *testing.T) {
			withTLS, client := secure(t)
			client.MinVersion, client.MaxVersion = version, version
			client.CurvePreferences = []tls.CurveID{tls.X25519} // a short hello
			g := gt.Start(t, append(options, noStore, withTLS)...)
			test(t, g.Target, func(conn net.Conn) *gt.Wire { return gt.NewWire(t, tls.Client(conn, client)) })
		})
	}
}

func TestTLSMayBeSplitAtAnyByteAndFollowAProxyHeader(t *testing.T) {
	eachVersion(t, func(_ *testing.T, g *gt.Target, over func(net.Conn) *gt.Wire) {
		sent, check := conversation()
		for _, conn := range []net.Conn{g.Raw().TCPConn, bytewise{g.Raw().TCPConn}} {
			w := over(&prefixed{conn, proxyV2From("192.0.2.1", "")})
			w.Send(health + sent)
			w.ExpectBody(http.StatusOK)
			check(w)
		}
		g.AwaitMetric("signalbox_input_bytes", 0)
	}, gt.BehindProxy)
}

// prefixed puts a header in the same write as the first bytes.
type prefixed struct {
	net.Conn
	header string
}

func (p *prefixed) Write(data []byte) (int, error) {
	_, err := p.Conn.Write(append([]byte(p.header), data...))
	p.header = ""
	return len(data), err
}

func TestTLSCarriesLargeMessagesAndBacklogs(t *testing.T) {
	eachVersion(t, func(t *testing.T, g *gt.Target, over func(net.Conn) *gt.Wire) {
		expectEcho(over(g.Raw().TCPConn).Open("/peers"), strings.Repeat("😀", 60_000))
		catchUp(t, g, over(g.Narrow().Conn).Open("/peers"))
	})
}

func TestASlowTLSReaderGets1008(t *testing.T) {
	eachVersion(t, func(t *testing.T, g *gt.Target, over func(net.Conn) *gt.Wire) {
		slow := over(g.Narrow().Conn).Subscribe("t")
		overflow(t, g, over(g.Raw().TCPConn).Subscribe("t"))
		expectEviction(t, slow)
	}, smallBacklog)
}

func TestAnEstablishedTLSConnectionHasNoGoroutine(t *testing.T) {
	eachVersion(t, func(t *testing.T, g *gt.Target, over func(net.Conn) *gt.Wire) {
		before := runtime.NumGoroutine()
		for range 50 {
			expectEcho(over(g.Raw().TCPConn).Open("/peers"), "hi")
		}
		gt.Eventually(t, "the handshakes' goroutines have ended", func() bool { return runtime.NumGoroutine() < before+10 })
	})
}

func TestARequestIsAnsweredAfterTheClientsCloseNotify(t *testing.T) {
	eachVersion(t, func(_ *testing.T, g *gt.Target, over func(net.Conn) *gt.Wire) {
		w := over(g.Raw().TCPConn)
		w.Send(health)
		_ = w.Conn.(*tls.Conn).CloseWrite()
		w.ExpectBody(http.StatusOK)
		w.ExpectEnd()
	})
}

func TestHandshakesAreBoundedInNumber(t *testing.T) {
	withTLS, client := secure(t)
	g := gt.Start(t, noStore, withTLS, func(c *gateway.Config) { c.Limits.Handshakes, c.HeadTimeout = 20, time.Minute })
	var stuck []*gt.Raw
	for range 20 {
		raw := g.Raw()
		raw.Send("\x16\x03\x01")
		stuck = append(stuck, raw)
	}
	g.AwaitMetric("signalbox_tls_handshakes", 20)
	if tls.Client(g.Raw().TCPConn, client).Handshake() == nil {
		t.Fatal("a handshake over the limit succeeded")
	}
	g.AwaitMetric(`signalbox_refusals_total{reason="handshakes"}`, 1)

	_ = stuck[0].Close()
	g.AwaitMetric("signalbox_tls_handshakes", 19)
	expectEcho(gt.NewWire(t, tls.Client(g.Raw().TCPConn, client)).Open("/peers"), "the stuck ones keep nobody waiting")
}

func TestHandshakesAreBoundedInTime(t *testing.T) {
	withTLS, _ := secure(t)
	g := gt.Start(t, noStore, withTLS, func(c *gateway.Config) { c.HeadTimeout = 500 * time.Millisecond })
	w := gt.NewWire(t, g.Raw().TCPConn)
	w.Send("\x16\x03\x01")
	w.ExpectEnd()
	g.AwaitMetric("signalbox_tls_handshakes", 0)
	g.AwaitMetric("signalbox_input_bytes", 0)
}

func TestWhatIsNotGoodTLSIsToldSo(t *testing.T) {
	withTLS, client := secure(t)
	g := gt.Start(t, noStore, withTLS)
	contains(t, g.Do("GET", "/healthz", "").Body, "this port takes TLS")

	raw := g.Raw()
	w := gt.NewWire(t, tls.Client(raw.TCPConn, client)).Open("/peers")
	raw.Send("\x17\x03\x03\x00\x20" + strings.Repeat("x", 0x20))
	if _, _, err := w.TryNext(); err == nil || !strings.Contains(err.Error(), "bad record MAC") {
		t.Errorf("after a damaged record: %v", err)
	}

	old := client.Clone()
	old.MinVersion, old.MaxVersion = tls.VersionTLS10, tls.VersionTLS11
	if err := tls.Client(g.Raw().TCPConn, old).Handshake(); err == nil || !strings.Contains(err.Error(), "protocol version") {
		t.Errorf("with TLS 1.1: %v", err)
	}
}

func TestANewCertificateDropsNobody(t *testing.T) {
	t.Parallel()
	withTLS, oldClient := secure(t)
	g := gt.Start(t, noStore, withTLS)
	established := gt.NewWire(t, tls.Client(g.Raw().TCPConn, oldClient)).Open("/peers")
	accepts := func(client *tls.Config) bool {
		conn := tls.Client(g.Raw().TCPConn, client)
		defer conn.Close()
		return conn.Handshake() == nil
	}
	withNext, newClient := secure(t)
	var next gateway.Config
	withNext(&next)

	if err := os.Rename(next.TLSCert, g.Config.TLSCert); err != nil {
		t.Fatal(err)
	}
	gt.Eventually(t, "half a renewal is noticed", func() bool {
		if !accepts(oldClient) {
			t.Fatal("the old certificate is gone before the new one has its key")
		}
		return strings.Contains(g.Logs(), "keeping the old TLS certificate")
	})
	if err := os.Rename(next.TLSKey, g.Config.TLSKey); err != nil {
		t.Fatal(err)
	}
	gt.Eventually(t, "the new certificate is served", func() bool { return accepts(newClient) })
	expectEcho(established, "still here")
}

func TestAnIdleTLSConnectionKeepsNoInputBuffer(t *testing.T) {
	const clients = 200
	pair := gt.Certificate(t)
	p := gt.Spawn(t, t.TempDir(), "--protocols=peers", "--loops=1", "--tls-cert", pair.CertFile, "--tls-key", pair.KeyFile)
	connect := func() {
		w := gt.NewWire(t, tls.Client(p.Raw().TCPConn, &tls.Config{RootCAs: pair.Roots, ServerName: "localhost"})).Open("/peers")
		expectEcho(w, strings.Repeat("x", 15_000))
		expectEcho(w, strings.Repeat("x", 60_000))
	}
	connect() // makes the loop's own buffers
	before := p.Heap()
	for range clients {
		connect()
	}
	each := (p.Heap() - before) / clients
	t.Logf("%d bytes each", each)
	if each > 6000 {
		t.Errorf("an idle connection that once sent 60 KB takes %d bytes", each)
	}
}

func TestReloadTakesANewCertificateAtOnceAndKeepsTheOldOnError(t *testing.T) {
	withTLS, oldClient := secure(t)
	g := gt.Start(t, noStore, withTLS)
	withNext, newClient := secure(t)
	var next gateway.Config
	withNext(&next)
	connect := func(client *tls.Config) *gt.Wire {
		return gt.NewWire(t, tls.Client(g.Raw().TCPConn, client)).Open("/peers")
	}
	if left := time.Until(time.Unix(int64(g.Metric("signalbox_tls_certificate_expiry_timestamp_seconds")), 0)); left.Round(time.Hour) != 24*time.Hour {
		t.Errorf("the certificate is said to expire in %v", left)
	}

	if err := os.Rename(next.TLSCert, g.Config.TLSCert); err != nil {
		t.Fatal(err)
	}
	for range 2 {
		if err := g.Reload(); err == nil || !strings.Contains(err.Error(), "keeping the old TLS certificate") {
			t.Errorf("with half a renewal: %v", err)
		}
	}
	established := connect(oldClient)
	if err := os.Rename(next.TLSKey, g.Config.TLSKey); err != nil {
		t.Fatal(err)
	}
	if err := g.Reload(); err != nil {
		t.Fatal(err)
	}
	expectEcho(connect(newClient), "new")
	expectEcho(established, "still here")
}
