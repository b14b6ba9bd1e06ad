package gatewaytest

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/repo"
)

// Cluster is three nodes behind HAProxy, each on its own server of a NATS
// cluster. Its Target is the balancer.
type Cluster struct {
	*Target
	NATS  *natstest.NATS
	Nodes []*Node
}

// StartCluster runs a cluster until the test ends.
func StartCluster(t testing.TB, options ...Option) *Cluster {
	t.Helper()
	Tool(t, "haproxy")
	c := &Cluster{NATS: natstest.Cluster(t)}
	var targets []*Target
	for i := range 3 {
		node := Start(t, append([]Option{OnNATS(c.NATS.ServerURL(i)), BehindProxy}, options...)...)
		c.Nodes, targets = append(c.Nodes, node), append(targets, node.Target)
	}
	c.Target = Balance(t, targets...)
	c.AwaitMetric("signalbox_cluster_nodes", 3*3)
	return c
}

// OnNATS makes a node part of the cluster at url.
func OnNATS(url string) Option { return func(c *gateway.Config) { c.NATS.URL = url } }

// BehindProxy has a node believe PROXY headers from loopback.
func BehindProxy(c *gateway.Config) {
	c.ProxyProtocol = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
}

// Balance runs HAProxy, with the configuration in the manual, in front of three nodes.
func Balance(t testing.TB, nodes ...*Target) *Target {
	t.Helper()
	// HAProxy inherits the listener, so it needs no free port and no waiting for.
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer listener.Close()
	file, err := listener.(*net.TCPListener).File()
	check(t, err)
	defer file.Close()

	cmd := exec.Command(Tool(t, "haproxy"), "-db", "-f", repo.Path("docs/deploy/haproxy.cfg"))
	cmd.ExtraFiles, cmd.Env = []*os.File{file}, []string{"BIND=fd@3"}
	balancer := &Target{Addr: listener.Addr().String(), t: t}
	for i, node := range nodes {
		cmd.Env = append(cmd.Env, fmt.Sprintf("NODE%d=%s", i+1, node.Addr))
		balancer.Admins = append(balancer.Admins, node.Admins...)
	}
	Launch(t, cmd)
	return balancer
}

// Via returns g as seen through another address, such as a relay's.
func (g *Target) Via(addr string) *Target { return &Target{Addr: addr, Admins: g.Admins, t: g.t} }

// Impatient returns g behind a proxy that cuts a connection when the server has
// been silent for so long.
func (g *Target) Impatient(silence time.Duration) *Target {
	proxy := relay.New(g.t, g.Addr)
	proxy.Silence.Store(int64(silence))
	return g.Via(proxy.Addr)
}

// For returns g with its failures reported to t, for a subtest.
func (g *Target) For(t testing.TB) *Target { return &Target{Addr: g.Addr, Admins: g.Admins, t: t} }
