// Package clustertest runs three gateway processes on three NATS servers, with
// every link between them through a relay that a test can cut or black-hole.
package clustertest

import (
	"net/http"
	"os/exec"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

// Size is the number of gateways, and of NATS servers.
const Size = 3

// Options say how a cluster differs from the usual one.
type Options struct {
	// Flags are added to each gateway's command.
	Flags []string
	// NATSConfig is added to each server's configuration.
	NATSConfig string
	// Pinned gives gateway i the address of server i only. Otherwise it starts
	// on that server and may move to the others.
	Pinned bool
}

// Cluster runs until the test ends. It belongs to the test's own goroutine.
type Cluster struct {
	NATS *natstest.NATS
	// Nodes holds the latest process of each gateway. A gateway keeps its addresses.
	Nodes [Size]*gt.Process

	t       testing.TB
	options Options
	addrs   []string          // each gateway's public address, then its admin address
	links   [Size]relay.Group // by gateway, then by server
}

// Start returns when the gateways know each other.
func Start(t testing.TB, options Options) *Cluster {
	t.Helper()
	c := &Cluster{t: t, options: options, addrs: natstest.FreeAddrs(t, 2*Size)}
	c.NATS = natstest.Relayed(t, "lame_duck_grace_period: 2s\n"+options.NATSConfig)
	for i := range Size {
		for server := range Size {
			c.links[i] = append(c.links[i], relay.New(t, c.NATS.Addr(server)))
		}
		c.links[i].Cut() // so that it starts on its own server
		c.links[i][i].Heal()
		c.Restart(i)
		c.links[i].Heal()
	}
	c.AwaitHealthy()
	return c
}

// Restart starts gateway i again, and returns when it is ready. A process that
// is still running is killed; call its Terminate first for a clean stop.
func (c *Cluster) Restart(i int) {
	t := c.t
	t.Helper()
	if c.Nodes[i] != nil {
		c.Nodes[i].Kill()
	}
	var urls []string
	for server, link := range c.links[i] {
		if server == i || !c.options.Pinned {
			urls = append(urls, "nats://"+link.Addr)
		}
	}
	args := []string{"serve", "--listen", c.addrs[2*i], "--admin", c.addrs[2*i+1], "--nats-url", strings.Join(urls, ",")}
	c.Nodes[i] = gt.SpawnCommand(t, exec.Command(gt.Binary(t), append(args, c.options.Flags...)...))
}

// Balance runs the manual's HAProxy in front of the gateways. They need the flag --proxy-protocol=127.0.0.0/8.
func (c *Cluster) Balance() *gt.Target {
	return gt.Balance(c.t, c.Nodes[0].Target, c.Nodes[1].Target, c.Nodes[2].Target)
}

// Link returns the relay from a gateway to one NATS server.
func (c *Cluster) Link(gateway, server int) *relay.Relay { return c.links[gateway][server] }

// Links returns the relays from a gateway to all NATS servers.
func (c *Cluster) Links(gateway int) relay.Group { return c.links[gateway] }

// Border returns the relays that join gateway i and server i to the rest.
// Breaking them leaves the two with only each other.
func (c *Cluster) Border(i int) relay.Group {
	border := c.NATS.Routes(i)
	for other := range Size {
		if other != i {
			border = append(border, c.links[i][other], c.links[other][i])
		}
	}
	return border
}

// Heal heals every relay.
func (c *Cluster) Heal() {
	for i := range Size {
		c.NATS.Routes(i).Heal()
		c.links[i].Heal()
	}
}

// AwaitHealthy waits until every gateway is ready and sees the two others.
func (c *Cluster) AwaitHealthy() {
	c.t.Helper()
	for _, node := range c.Nodes {
		node.AwaitMetric("signalbox_cluster_nodes", Size)
		gt.Eventually(c.t, "the gateway is ready", func() bool {
			return node.Admin(http.MethodGet, "/readyz", "").Status == http.StatusOK
		})
	}
}
