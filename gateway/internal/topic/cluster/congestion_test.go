package cluster_test

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

const (
	jamLimit = 1 << 20
	bulkSize = 50_000
)

// jam is a node with two loops, one of which is stuck in a handler until release.
type jam struct {
	*gt.Node
	stuck, free *gt.Socket // subscribe to topics of those names, each on its loop
	release     func()
}

func startJam(t *testing.T, nats *natstest.NATS) *jam {
	j := &jam{Node: gt.New(t, topicsOnly, gt.OnNATS(nats.URL()), func(c *gateway.Config) {
		c.Limits.QueueBytes, c.Limits.PendingBytes = jamLimit, 64<<20
	})}
	entered, released := make(chan struct{}), make(chan struct{})
	err := j.HandleSocket("/jam", func(*gateway.Client, *http.Request) gateway.Handler {
		return gateway.Handler{Message: func([]byte, bool) {
			close(entered)
			<-released
		}}
	})
	if err != nil {
		t.Fatal(err)
	}
	j.Serve()
	j.release = sync.OnceFunc(func() { close(released) })
	t.Cleanup(j.release)
	// The loops get connections in turn.
	j.stuck, j.free = j.Subscribe("stuck"), j.Subscribe("free")
	j.Dial("/jam").Send("stop")
	<-entered
	return j
}

// sendBulk writes all at once, since a link that is held back for 10 s is given up.
func sendBulk(g *gt.Node, count int) {
	var frames strings.Builder
	padding := strings.Repeat("x", bulkSize)
	for i := range count {
		frames.WriteString(gt.Frame(gt.Fin|gt.Text, fmt.Sprintf(`{"type":"publish","topic":"stuck","data":%d,"padding":"%s"}`, i, padding)))
	}
	w := g.Wire("/signal")
	w.Send(frames.String() + gt.Frame(gt.Fin|gt.Text, `{"type":"ping"}`))
	w.Expect(gt.Fin|gt.Text, `{"type":"pong"}`)
}

// expectBulk skips messages without data.
func (j *jam) expectBulk(t *testing.T, count int) {
	t.Helper()
	for next := 0; next < count; {
		m := gt.Decode[struct{ Data *int }](j.stuck)
		if m.Data == nil {
			continue
		}
		if *m.Data != next {
			t.Fatalf("got message %d, want %d", *m.Data, next)
		}
		next++
	}
}

func (j *jam) expectFreeLoopHears(sender *gt.Socket) {
	sender.Send(`{"type":"publish","topic":"free"}`)
	j.free.Expect(`{"type":"publish","topic":"free","clients":1}`)
}

func TestAFullLoopHoldsUpNeitherOtherLoopsNorTheNodesPartInTheCluster(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	other := gt.Start(t, topicsOnly, gt.OnNATS(nats.URL()))
	j, sender := startJam(t, nats), other.Dial("/signal")
	const count = jamLimit * 5 / 4 / bulkSize
	sendBulk(other, count)
	j.expectFreeLoopHears(sender)
	if err := j.PublishLocal("stuck", nil); !errors.Is(err, gateway.ErrBusy) {
		t.Fatalf("the loop is not full: %v", err)
	}

	// A link opens only if the node acts on the newcomer's heartbeats.
	newcomer := gt.Start(t, topicsOnly, gt.OnNATS(nats.URL()))
	j.expectFreeLoopHears(newcomer.Dial("/signal"))

	// A link without acknowledgements would be given up after 10 s.
	for start := time.Now(); time.Since(start) < 11*time.Second; time.Sleep(100 * time.Millisecond) {
		j.expectFreeLoopHears(sender)
	}
	j.release()
	j.expectBulk(t, count)
	for _, g := range []*gt.Node{other, newcomer, j.Node} {
		g.AwaitMetric("signalbox_cluster_link_resets_total", 0)
	}
	j.AwaitMetric("signalbox_cluster_overdraft_bytes", 0)
}

func TestANodeThatFloodsAFullLoopIsHeldBackAloneAndLosesNothing(t *testing.T) {
	t.Parallel()
	nats := natstest.Single(t)
	flooder, bystander := gt.Start(t, topicsOnly, gt.OnNATS(nats.URL())), gt.Start(t, topicsOnly, gt.OnNATS(nats.URL()))
	j, sender := startJam(t, nats), bystander.Dial("/signal")
	const count = 5 << 20 / bulkSize
	sendBulk(flooder, count)
	// The loop takes 1 MiB, the flooder's overdraft half of that, and the link's window 2 MiB.
	const backlog = "signalbox_cluster_backlog_bytes"
	gt.Eventually(t, "the flood has gone as far as it can", func() bool { return flooder.Metric(backlog) < 1.75*(1<<20) })

	sender.Send(`{"type":"publish","topic":"stuck"}`)
	j.expectFreeLoopHears(sender)
	if waiting := flooder.Metric(backlog); waiting < 1<<20 {
		t.Errorf("only %v bytes wait at the flooder", waiting)
	}
	j.release()
	j.expectBulk(t, count)
	flooder.AwaitMetric("signalbox_cluster_link_resets_total", 0)
}
