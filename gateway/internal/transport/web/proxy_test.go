package web_test

import (
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// startBehind starts a gateway that trusts a network, allows one connection for each
// address, and sends a socket at /who its client's address.
func startBehind(t *testing.T, trusted string) *gt.Target {
	g := gt.New(t, signalling, func(c *gateway.Config) {
		c.TrustedProxies, c.Limits.AddressConnections = []netip.Prefix{netip.MustParsePrefix(trusted)}, 1
	})
	if err := g.HandleSocket("/who", func(c *gateway.Client, r *http.Request) gateway.Handler {
		_ = c.Send([]byte(r.RemoteAddr))
		return gateway.Handler{}
	}); err != nil {
		t.Fatal(err)
	}
	g.Serve()
	return g.Target
}

func withLine(head, line string) string { return strings.Replace(head, "Host:", line+"\r\nHost:", 1) }

func expectClient(w *gt.Wire, line, addr string) {
	w.Send(withLine(gt.Handshake("/who"), line))
	w.ExpectStatus(http.StatusSwitchingProtocols)
	w.Expect(gt.Fin|gt.Text, addr)
}

func TestATrustedProxyNamesTheClientOfEachRequest(t *testing.T) {
	g := startBehind(t, "127.0.0.0/8")
	expectClient(connect(t, g), "X-Forwarded-For: 198.51.100.9, 192.0.2.1, 127.0.0.5", "192.0.2.1")
	expectClient(connect(t, g), `Forwarded: for="[2001:db8::1]:80"`, "2001:db8::1")

	w := connect(t, g)
	w.Send(withLine(health, "X-Forwarded-For: 192.0.2.1"))
	expectRefusal(t, w, http.StatusServiceUnavailable, "--max-address-connections")

	// One connection carries the requests of several clients, and then one of the proxy's own.
	w = connect(t, g)
	for _, client := range []string{"192.0.2.2", "192.0.2.3"} {
		w.Send(withLine(health, "X-Forwarded-For: "+client))
		w.ExpectBody(http.StatusOK)
	}
	expectClient(connect(t, g), "X-Forwarded-For: 192.0.2.2", "192.0.2.2")
	expectClient(w, "Other: 1", "127.0.0.1")
}

func TestAClientCannotNameItself(t *testing.T) {
	expectClient(connect(t, startBehind(t, "10.0.0.0/8")), "X-Forwarded-For: 192.0.2.1", "127.0.0.1")
}
