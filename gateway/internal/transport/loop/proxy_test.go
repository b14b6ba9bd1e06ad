package loop_test

import (
	"encoding/binary"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// The addresses in these headers are only text: every connection is to loopback.
func proxyV1(source string) string { return "PROXY TCP4 " + source + " 127.0.0.1 50000 443\r\n" }

func proxyV2(command, family byte, rest string) string {
	header := append([]byte("\r\n\r\n\x00\r\nQUIT\n"), 0x20|command, family)
	return string(binary.BigEndian.AppendUint16(header, uint16(len(rest)))) + rest
}

func proxyV2From(source, tlvs string) string {
	addr, family := netip.MustParseAddr(source), byte(0x11)
	if addr.Is6() {
		family = 0x21
	}
	return proxyV2(1, family, strings.Repeat(string(addr.AsSlice()), 2)+"\xc3\x50\x01\xbb"+tlvs)
}

// startWithAddresses runs a gateway whose /addr tells a socket its address.
func startWithAddresses(t *testing.T, options ...gt.Option) *gt.Node {
	t.Helper()
	g := gt.New(t, append(options, noStore)...)
	err := g.HandleSocket("/addr", func(c *gateway.Client, r *http.Request) gateway.Handler {
		_ = c.Send([]byte(r.RemoteAddr))
		return gateway.Handler{}
	})
	if err != nil {
		t.Fatal(err)
	}
	g.Serve()
	return g
}

func TestAProxyHeaderGivesTheAddress(t *testing.T) {
	g := startWithAddresses(t, gt.BehindProxy)
	padding := "\x04\x08\x00" + strings.Repeat("\x00", 0x800)
	for header, want := range map[string]string{
		proxyV1("192.0.2.1"):                                                 "192.0.2.1",
		"PROXY TCP6 2001:db8::1 ::1 50000 443\r\n":                           "2001:db8::1",
		"PROXY UNKNOWN\r\n":                                                  "127.0.0.1",
		proxyV2From("192.0.2.2", ""):                                         "192.0.2.2",
		proxyV2From("2001:db8::2", ""):                                       "2001:db8::2",
		proxyV2From("::ffff:192.0.2.3", ""):                                  "192.0.2.3",
		proxyV2From("192.0.2.4", "\x02\x00\x09localhost\xea\x00\x03\x01ab"):  "192.0.2.4",
		proxyV2From("192.0.2.5", padding):                                    "192.0.2.5",
		proxyV2(0, 0, ""):                                                    "127.0.0.1",
		proxyV2(0, 0, "\x03\x00\x04abcd"):                                    "127.0.0.1",
		proxyV2(0, 0x11, "\xc0\x00\x02\x06\x7f\x00\x00\x01\x00\x01\x00\x02"): "127.0.0.1",
		"": "127.0.0.1",
	} {
		t.Logf("%.60q", header)
		wires := []*gt.Wire{gt.NewWire(t, g.Raw().TCPConn)}
		if len(header) < 100 {
			wires = append(wires, gt.NewWire(t, bytewise{g.Raw().TCPConn}))
		}
		for _, w := range wires {
			w.Send(header + gt.Handshake("/addr"))
			w.ExpectStatus(http.StatusSwitchingProtocols)
			w.Expect(text, want)
		}
	}
}

func TestABadProxyHeaderIsLoggedAndGetsNoAnswer(t *testing.T) {
	g := gt.Start(t, noStore, gt.BehindProxy)
	for i, header := range []string{proxyV1("nobody"), "PROXY " + strings.Repeat("x", 200), proxyV2(1, 0x11, "short"), proxyV2(7, 0, "")} {
		w := gt.NewWire(t, g.Raw().TCPConn)
		w.Send(header + health)
		w.ExpectEnd()
		if logged := strings.Count(g.Logs(), "PROXY header"); logged != i+1 {
			t.Fatalf("%q: %d lines in the log", header, logged)
		}
	}
}

func TestAProxyHeaderFromAnotherNetworkIsNotBelieved(t *testing.T) {
	g := gt.Start(t, noStore, func(c *gateway.Config) { c.ProxyProtocol = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")} })
	for _, header := range []string{proxyV1("192.0.2.1"), proxyV2From("192.0.2.1", "")} {
		w := gt.NewWire(t, g.Raw().TCPConn)
		w.Send(header + health)
		w.ExpectBody(http.StatusBadRequest)
		w.ExpectEnd()
	}
}

func TestTheRealAddressFeedsLimitsAndLogs(t *testing.T) {
	g := gt.Start(t, noStore, gt.BehindProxy, func(c *gateway.Config) { c.Limits.AddressConnections = 2 })
	from := func(source string) *gt.Wire {
		w := gt.NewWire(t, g.Raw().TCPConn)
		w.Send(proxyV1(source))
		return w
	}
	first := from("192.0.2.1").Open("/peers")
	from("192.0.2.1").Open("/peers")
	third := from("192.0.2.1")
	third.Send(gt.Handshake("/peers"))
	contains(t, third.ExpectBody(http.StatusServiceUnavailable), "2 connections (--max-address-connections)")
	from("192.0.2.2").Open("/peers")
	contains(t, g.Logs(), "client=192.0.2.1")

	_ = first.Close()
	g.AwaitMetric(`signalbox_connections{protocol="peers"}`, 2)
	expectEcho(from("192.0.2.1").Open("/peers"), "room again")
}

func TestHealthChecksOfTCPAloneAreSilent(t *testing.T) {
	withTLS, _ := secure(t)
	g := gt.Start(t, noStore, gt.BehindProxy, withTLS, func(c *gateway.Config) { c.HeadTimeout = time.Minute })
	before := g.Logs()
	for _, sent := range []string{"", proxyV2(0, 0, ""), "PROXY UNKNOWN\r\n"} {
		for _, linger := range []int{-1, 0} { // a close, and a reset
			raw := g.Raw()
			raw.Send(sent)
			_ = raw.SetLinger(linger)
			_ = raw.Close()
		}
	}
	gt.Eventually(t, "they have closed", func() bool { // Linux keeps the one that only resets to itself
		return g.Metric(`signalbox_closes_total{reason="disconnected"}`) >= 5 && g.Metric(`signalbox_connections{protocol="http"}`) == 0
	})
	if logged := strings.TrimPrefix(g.Logs(), before); strings.Count(logged, "\n") != strings.Count(logged, "reason=answered") { // the scrapes
		t.Errorf("logged:\n%s", logged)
	}
}
