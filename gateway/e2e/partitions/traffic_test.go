package partitions

import (
	"bytes"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats.go"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestAJoinOrANATSRestartSendsNoRostersToThoseWhoHaveThem(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	spawn := func() *gt.Process { return gt.Spawn(t, t.TempDir(), append(topicsOnly, "--nats-url", server.URL())...) }
	const count = 2000
	var topics []string
	for i := range count {
		topics = append(topics, fmt.Sprint("room-", i))
	}
	nodes := []*gt.Process{spawn(), spawn(), spawn()}
	var sockets []*gt.Socket
	for _, node := range nodes {
		sockets = append(sockets, node.Subscribe(topics...))
	}

	var messages, mentions atomic.Int64
	observer := server.Connect()
	_, err := observer.Subscribe("signalbox.cluster.>", func(m *nats.Msg) {
		messages.Add(1)
		mentions.Add(int64(bytes.Count(m.Data, []byte("room-"))))
	})
	if err != nil || observer.Flush() != nil {
		t.Fatal(err)
	}
	expectAtMost := func(after string, mostMentions int64) {
		t.Helper()
		for _, node := range nodes {
			gt.Eventually(t, "the node is ready", func() bool { return node.Admin("GET", "/readyz", "").Status == 200 })
			node.AwaitMetric("signalbox_cluster_nodes", 4)
			node.Subscribe("sync")
		}
		sent, named := messages.Swap(0), mentions.Swap(0)
		t.Logf("%s: %d messages, which name a topic %d times", after, sent, named)
		if sent > count || named > mostMentions {
			t.Errorf("that is too many")
		}
	}

	// The newcomer is told once by each node which topics it wants, and gets no roster.
	nodes = append(nodes, spawn())
	expectAtMost("a join", 3*count)

	// Only a restart that is slow enough to end the links has the lists and rosters sent again.
	server.Restart(0)
	for _, node := range nodes {
		gt.Eventually(t, "the node is back", func() bool { return strings.Contains(node.Logs(), "NATS is back") })
	}
	var resets float64
	for _, node := range nodes {
		resets += node.Metric("signalbox_cluster_link_resets_total")
	}
	expectAtMost("a restart of NATS", int64(resets)*4*count)
	sockets[0].Send(`{"type":"publish","topic":"room-7"}`)
	sockets[1].Expect(`{"type":"publish","topic":"room-7","clients":3}`)
}
