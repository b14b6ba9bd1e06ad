package cluster_test

import (
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats.go"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// forward passes the nodes' messages from one NATS to another while the result is true.
// Unlike a route, it can heal one direction before the other.
func forward(t *testing.T, from, to *nats.Conn) *atomic.Bool {
	t.Helper()
	open := new(atomic.Bool)
	open.Store(true)
	_, err := from.Subscribe("signalbox.cluster.>", func(m *nats.Msg) {
		if open.Load() {
			_ = to.Publish(m.Subject, m.Data) // fails only when the test has ended
		}
	})
	if err == nil {
		err = from.Flush()
	}
	if err != nil {
		t.Fatal(err)
	}
	return open
}

func TestANodeThatRepeatsWhatItHeardOfAKilledOneIsNoWitness(t *testing.T) {
	t.Parallel()
	for name, awaitSilence := range map[string]func(*gt.Node){
		"late": func(g *gt.Node) { g.Subscribe("sync") },
		"dead": func(g *gt.Node) { g.AwaitMetric("signalbox_cluster_nodes", 1) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			near, far := natstest.Single(t), natstest.Single(t)
			gt.Spawn(t, t.TempDir(), "--nats-url", far.URL()).Terminate() // uses up the id that the near node gets
			nearConn, farConn := near.Connect(nats.NoEcho()), far.Connect(nats.NoEcho())
			outward, inward := forward(t, nearConn, farConn), forward(t, farConn, nearConn)
			g, publisher := gt.Start(t, topicsOnly, gt.OnNATS(near.URL())), gt.Spawn(t, t.TempDir(), "--nats-url", far.URL())
			g.AwaitMetric("signalbox_cluster_nodes", 2)
			subscriber := g.Subscribe("t")

			outward.Store(false)
			inward.Store(false)
			sender := publisher.Dial("/signal")
			sender.Send(`{"type":"publish","topic":"t"}`)
			sender.Ping()
			publisher.Kill()
			successor := gt.Start(t, topicsOnly, gt.OnNATS(far.URL()))
			awaitSilence(g)

			outward.Store(true)
			successor.AwaitMetric("signalbox_cluster_nodes", 2)
			inward.Store(true)
			subscriber.ExpectClose(1012)
		})
	}
}
