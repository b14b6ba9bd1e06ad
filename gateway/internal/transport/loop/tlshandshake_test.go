package loop_test

import (
	"bytes"
	"crypto/tls"
	"net"
	"net/http"
	"os"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestASessionCanBeResumed(t *testing.T) {
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		withTLS, client := secure(t)
		client.MaxVersion, client.ClientSessionCache = version, tls.NewLRUClientSessionCache(1)
		g := gt.Start(t, noStore, withTLS)
		for i := range 3 {
			conn := tls.Client(g.Raw().TCPConn, client)
			expectEcho(gt.NewWire(t, conn).Open("/peers"), "hi")
			if resumed := conn.ConnectionState().DidResume; resumed != (i > 0) {
				t.Errorf("%s, connection %d: resumed is %v", tls.VersionName(version), i, resumed)
			}
		}
	}
}

// corked keeps what is written after the client's hello.
type corked struct {
	net.Conn
	helloSent bool
	kept      []byte
}

func (c *corked) Write(data []byte) (int, error) {
	if !c.helloSent {
		c.helloSent = true
		return c.Conn.Write(data)
	}
	c.kept = append(c.kept, data...)
	return len(data), nil
}

// The start of the record arrives in the handshake's buffer, which goes on to serve other clients.
func TestARecordMayBeginWithTheEndOfTheHandshake(t *testing.T) {
	withTLS, client := secure(t)
	g := gt.Start(t, noStore, withTLS)
	var conns []*corked
	var wires []*gt.Wire
	for range 20 {
		conn := &corked{Conn: g.Raw().TCPConn}
		w := gt.NewWire(t, tls.Client(conn, client))
		w.Send(health)
		_, _ = conn.Conn.Write(conn.kept[:len(conn.kept)-1]) // a failure shows below
		g.AwaitMetric("signalbox_tls_handshakes", 0)
		conns, wires = append(conns, conn), append(wires, w)
	}
	for i, conn := range conns {
		_, _ = conn.Conn.Write(conn.kept[len(conn.kept)-1:])
		wires[i].ExpectBody(http.StatusOK)
	}
}

func TestAHandshakeGoesOnAfterItHasFilledTheSocket(t *testing.T) {
	longChain := func(c *gateway.Config) {
		cert, err := os.ReadFile(c.TLSCert)
		if err == nil {
			err = os.WriteFile(c.TLSCert, bytes.Repeat(cert, 500), 0o600) // some 200 KB, which Go's client still takes
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	withTLS, client := secure(t)
	g := gt.Start(t, noStore, withTLS, longChain)
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		client.MaxVersion = version
		expectEcho(gt.NewWire(t, tls.Client(g.Narrow().Conn, client.Clone())).Open("/peers"), "hi")
	}
}
