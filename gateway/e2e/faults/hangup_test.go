package faults

import (
	"crypto/tls"
	"os"
	"strings"
	"syscall"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestSIGHUPReloadsTheCertificateAndDropsNobody(t *testing.T) {
	old, renewed := gt.Certificate(t), gt.Certificate(t)
	p := spawn(t, "--protocols=signal", "--tls-cert", old.CertFile, "--tls-key", old.KeyFile)
	subscribe := func(pair gt.KeyPair) *gt.Wire {
		return gt.NewWire(t, tls.Client(p.Raw().TCPConn, &tls.Config{RootCAs: pair.Roots, ServerName: "localhost"})).Subscribe("t")
	}
	// No handshake comes between a change and its line in the log, so only the signal can cause it.
	replace := func(from, to, logged string) {
		if err := os.Rename(from, to); err != nil {
			t.Fatal(err)
		}
		if err := p.Cmd.Process.Signal(syscall.SIGHUP); err != nil {
			t.Fatal(err)
		}
		gt.Eventually(t, "the log says "+logged, func() bool { return strings.Contains(p.Logs(), logged) })
	}
	established := subscribe(old)
	replace(renewed.CertFile, old.CertFile, "keeping the old TLS certificate")
	replace(renewed.KeyFile, old.KeyFile, "loaded a new TLS certificate")
	subscribe(renewed).Send(numbered("t", 0, 0))
	established.Expect(text, `{"type":"publish","topic":"t","data":"0 ","clients":2}`)
}
