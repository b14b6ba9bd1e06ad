package faults

import (
	"net/http"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestAProxysIdleConnectionDoesNotCountAgainstItsLastClient(t *testing.T) {
	p := spawn(t, "--protocols=signal", "--trusted-proxy=127.0.0.1", "--max-address-connections=1")
	ask := func(head string) *gt.Wire {
		w := connect(t, p.Target)
		w.Send(strings.Replace(head, "Host:", "X-Forwarded-For: 192.0.2.1\r\nHost:", 1))
		return w
	}
	for range 3 { // each stays open, as in the pools of a proxy's workers
		ask("GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n").ExpectBody(http.StatusOK)
	}
	ask(gt.Handshake("/signal")).ExpectStatus(http.StatusSwitchingProtocols)
	contains(t, ask(gt.Handshake("/signal")).ExpectBody(http.StatusServiceUnavailable), "--max-address-connections")
}

func TestAProxyLineMayNameAnyKindOfDestination(t *testing.T) {
	p := spawn(t, "--protocols=signal", "--proxy-protocol=127.0.0.1")
	for _, line := range []string{"TCP4 192.0.2.1 ::1 1 2", "TCP6 2001:db8::1 127.0.0.1 1 2", "TCP4 192.0.2.1 unix:/run/a.sock 1 0"} {
		w := connect(t, p.Target)
		w.Send("PROXY " + line + "\r\n")
		w.Subscribe("t")
	}
}
