package loop_test

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func listenOn(addresses ...string) gt.Option {
	return func(c *gateway.Config) { c.Listen = addresses }
}

func dial(t *testing.T, network, address string) *gt.Wire {
	t.Helper()
	conn, err := net.DialTimeout(network, address, gt.Patience)
	if err != nil {
		t.Fatal(err)
	}
	return gt.NewWire(t, conn)
}

func expectHealthy(t *testing.T, network, address string) {
	t.Helper()
	w := dial(t, network, address)
	w.Send(health)
	w.ExpectBody(http.StatusOK)
	_ = w.Close()
}

func freePort(t *testing.T) int {
	t.Helper()
	l, err := net.Listen("tcp", ":0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	return l.Addr().(*net.TCPAddr).Port
}

// socketPath is short, because the path of a Unix socket has a limit.
func socketPath(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "sb")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return filepath.Join(dir, "a=b.sock")
}

func leaveStaleSocket(t *testing.T, path string) {
	t.Helper()
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	if err != nil {
		t.Fatal(err)
	}
	l.SetUnlinkOnClose(false)
	_ = l.Close()
}

// startTogether runs gateways on one address, and returns the errors of those that did not start.
func startTogether(t *testing.T, count int, address string) (errs []error) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	nodes, results := make([]*gt.Node, count), make([]chan error, count)
	for i := range nodes {
		nodes[i], results[i] = gt.New(t, noStore, listenOn(address), func(c *gateway.Config) { c.Flush = "write" }), make(chan error, 1)
	}
	for i, n := range nodes {
		go func() { results[i] <- n.Run(ctx) }()
	}
	for i, n := range nodes {
		select {
		case <-n.Ready():
			defer func() {
				if err := <-results[i]; err != nil {
					t.Error(err)
				}
			}()
		case err := <-results[i]:
			errs = append(errs, err)
		}
	}
	cancel()
	return errs
}

func TestOfGatewaysStartedTogetherOnOneAddressOnlyOneServes(t *testing.T) {
	path := socketPath(t)
	for range 10 {
		leaveStaleSocket(t, path)
		for _, address := range []string{fmt.Sprint("127.0.0.1:", freePort(t)), "unix:" + path} {
			errs := startTogether(t, 3, address)
			if len(errs) != 2 {
				t.Fatalf("%d of 3 serve on %s", 3-len(errs), address)
			}
			for _, err := range errs {
				contains(t, err.Error(), "cannot listen on "+address)
				contains(t, err.Error(), "address already in use")
			}
		}
	}
}

func TestEachWildcardTakesItsAddressFamilies(t *testing.T) {
	probe, err := net.Listen("tcp6", "[::1]:0")
	if err != nil {
		gt.Missing(t, "IPv6 on loopback", "sysctl net.ipv6.conf.lo.disable_ipv6=0")
	}
	_ = probe.Close()
	for hosts, takesIPv6 := range map[string]bool{"": true, "[::]": true, "0.0.0.0": false, "0.0.0.0,[::]": true, "[::],0.0.0.0": true, "[::],127.0.0.1": true} {
		port := fmt.Sprint(":", freePort(t))
		g := gt.Start(t, noStore, listenOn(strings.Split(strings.ReplaceAll(hosts, ",", port+",")+port, ",")...))
		if first, _, _ := strings.Cut(hosts, ","); g.Addr != first+port {
			t.Errorf("%q is reported as %s", hosts, g.Addr)
		}
		expectHealthy(t, "tcp", "127.0.0.1"+port)
		if takesIPv6 {
			expectHealthy(t, "tcp", "[::1]"+port)
		} else if conn, err := net.Dial("tcp", "[::1]"+port); err == nil {
			_ = conn.Close()
			t.Errorf("%q takes IPv6", hosts)
		}
		g.Stop()
	}
}

func TestUnixSocketsServeBesideTCP(t *testing.T) {
	public, peers, admin := socketPath(t), socketPath(t), socketPath(t)
	leaveStaleSocket(t, public)
	g := gt.Start(t, noStore, gt.BehindProxy, listenOn("127.0.0.1:0", "unix:"+public, "peers=unix:"+peers), func(c *gateway.Config) {
		c.Admin, c.Limits.AddressConnections = "unix:"+admin, 1
	})
	if got := g.Listeners()[1].Addr; got != "unix:"+public {
		t.Errorf("the listener is reported as %s", got)
	}
	wires := []*gt.Wire{dial(t, "unix", public).Subscribe("t"), dial(t, "unix", public).Subscribe("t"), gt.NewWire(t, g.Raw().TCPConn).Subscribe("t")}
	wires[2].Send(gt.Frame(text, `{"type":"publish","topic":"t"}`))
	for _, w := range wires {
		w.Expect(text, `{"type":"publish","topic":"t","clients":3}`)
	}
	expectEcho(dial(t, "unix", peers).Open("/any"), strings.Repeat("😀", 60_000))

	for _, status := range []int{http.StatusSwitchingProtocols, http.StatusServiceUnavailable} {
		w := dial(t, "unix", public)
		w.Send("PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n" + gt.Handshake("/peers"))
		w.ExpectStatus(status)
	}
	operator := dial(t, "unix", admin)
	operator.Send("GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n")
	contains(t, operator.ExpectBody(http.StatusOK), `signalbox_connections{protocol="admin"} 1`)
	if strings.Contains(g.Logs(), "beyond loopback") {
		t.Error("a Unix socket is taken for a public address")
	}

	g.Stop()
	if _, err := os.Lstat(public); !os.IsNotExist(err) {
		t.Errorf("the socket's file is left behind: %v", err)
	}
}

func TestClientsOfAUnixSocketDoNotShareOneAddressLimit(t *testing.T) {
	path := socketPath(t)
	gt.Start(t, noStore, listenOn("unix:"+path), func(c *gateway.Config) { c.Limits.AddressConnections = 1 })
	for range 3 {
		expectEcho(dial(t, "unix", path).Open("/peers"), "hi")
	}
}

func TestABadUnixPathIsRefusedAndNoFileIsLost(t *testing.T) {
	file := socketPath(t)
	if err := os.WriteFile(file, []byte("precious"), 0o600); err != nil {
		t.Fatal(err)
	}
	for path, cause := range map[string]string{
		file: "is not a socket", filepath.Dir(file): "is not a socket", file + "-missing/s": "no such file",
		"": "the path is empty", "/" + strings.Repeat("x", 200): "at most",
	} {
		errs := startTogether(t, 1, "unix:"+path)
		contains(t, fmt.Sprint(errs), cause)
	}
	if content, _ := os.ReadFile(file); string(content) != "precious" {
		t.Errorf("the file now holds %q", content)
	}
}
