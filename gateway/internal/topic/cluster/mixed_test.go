package cluster_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// beatAsVersion1 sends the heartbeats of a node with the first cluster protocol, until stop is called.
func beatAsVersion1(t *testing.T, server *natstest.NATS) (stop func()) {
	const subject = "signalbox.cluster.all"
	conn := server.Connect()
	if _, err := conn.Subscribe(subject, func(*nats.Msg) {}); err != nil || conn.Flush() != nil {
		t.Fatal(err)
	}
	go func() {
		for conn.Publish(subject, []byte("\x01\x08\x63"+`{"beat":1}`)) == nil {
			time.Sleep(50 * time.Millisecond)
		}
	}()
	return conn.Close
}

func TestNodesWithDifferentProtocolsNeverSplitInSilence(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	stop := beatAsVersion1(t, server)
	err := gt.New(t, topicsOnly, gt.OnNATS(server.URL())).Run(t.Context())
	if err == nil || !strings.Contains(err.Error(), "version 1 of the cluster protocol") {
		t.Fatalf("starting beside an earlier release gave %v", err)
	}
	stop()

	g := gt.Start(t, topicsOnly, gt.OnNATS(server.URL()))
	g.AwaitMetric("signalbox_cluster_incompatible", 0)
	beatAsVersion1(t, server)
	g.AwaitMetric("signalbox_cluster_incompatible", 1)
	gt.Eventually(t, "it is logged", func() bool { return strings.Contains(g.Logs(), "an incompatible node has started") })
}

func TestANodeWithoutPollingIsGivenNoMailbox(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	gt.Start(t, gt.OnNATS(server.URL()), func(c *gateway.Config) { c.Protocols = []string{"signal"} })
	staying, leaving := gt.Start(t, topicsOnly, gt.OnNATS(server.URL())), gt.Start(t, topicsOnly, gt.OnNATS(server.URL()))
	doomed := gt.Spawn(t, t.TempDir(), "--protocols", "polling", "--nats-url", server.URL())
	const each = 8
	for i := range each {
		gt.Poller{Target: doomed.Target, ID: fmt.Sprint("adopted", i)}.Post(`{"type":"subscribe","topics":["t"]}`)
		p := gt.Poller{Target: leaving.Target, ID: fmt.Sprint("moved", i)}
		p.Post(`{"type":"subscribe","topics":["t"]}`)
		p.Post(`{"type":"ping"}`)
	}
	doomed.Kill()
	leaving.Stop()

	staying.AwaitMetric("signalbox_polling_subscribers", 2*each)
	for i := range each {
		events := gt.Poller{Target: staying.Target, ID: fmt.Sprint("moved", i)}.Poll("")
		if len(events) != 1 || events[0].Data != `[{"type":"pong"}]` {
			t.Errorf("subscriber %d got %v", i, events)
		}
	}
}

func TestPacketsSentWithTheirFINAreAllHandled(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	a, b := gt.Start(t, topicsOnly, gt.OnNATS(server.URL())), gt.Start(t, topicsOnly, gt.OnNATS(server.URL()))
	listener := b.Subscribe("t")
	for i := range 40 {
		w := a.Wire("/peers")
		w.Send(gt.Frame(gt.Fin|gt.Text, `{"type":2,"topic":"t"}`) + gt.Frame(gt.Fin|gt.Text, fmt.Sprintf(`{"type":6,"topic":"t","data":%d}`, i)))
		_ = w.Close()
		if m := gt.Decode[struct{ Data int }](listener); m.Data != i {
			t.Fatalf("got broadcast %d, want %d", m.Data, i)
		}
	}
}

func TestAFrozenNodesBacklogRefusesNobodyAndItsSubscribersAreTold(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	g := gt.Start(t, topicsOnly, gt.OnNATS(server.URL()), func(c *gateway.Config) { c.Limits.QueueBytes = 1 << 20 })
	frozen := gt.Spawn(t, t.TempDir(), "--protocols", "signal", "--nats-url", server.URL())
	defer frozen.Kill()
	subscriber := frozen.Subscribe("t")
	frozen.Pause()
	g.Subscribe("sync") // which returns once the frozen node counts as late

	for sent := 0; g.Metric("signalbox_cluster_link_resets_total") == 0; sent++ {
		if g.Metric("signalbox_cluster_backlog_bytes") > 2<<20 {
			continue // the next tick drops it
		}
		body := fmt.Sprintf(`{"topic":"t","data":%d,"padding":%q}`, sent, strings.Repeat("x", 60_000))
		if r := g.Admin("POST", "/api/publish", body); r.Status != 200 {
			t.Fatalf("got %+v", r)
		}
	}
	g.AwaitMetric("signalbox_cluster_backlog_bytes", 0)
	g.Admin("POST", "/api/publish", `{"topic":"t","data":"lost"}`)

	frozen.Resume()
	for n := 0; ; n++ {
		text, err := subscriber.TryRead()
		if err != nil && strings.Contains(err.Error(), "may have been missed") {
			return
		} else if !strings.Contains(text, fmt.Sprintf(`"data":%d,`, n)) {
			t.Fatalf("got %.100s, %v; want message %d or the notice", text, err, n)
		}
	}
}
