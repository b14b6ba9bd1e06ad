package partitions

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/clustertest"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// putUntilStored repeats a PUT through an election, as a client would.
func putUntilStored(t *testing.T, g *gt.Target, value string) {
	t.Helper()
	for start := time.Now(); g.Do(http.MethodPut, "/icepeak/a", strconv.Quote(value)).Status != http.StatusAccepted; {
		time.Sleep(100 * time.Millisecond)
		if time.Since(start) > 2*gt.Patience {
			t.Fatalf("%q was never stored", value)
		}
	}
}

// watchWrites returns a function that ends a fault, and waits until a write of "old" that the fault held up has arrived.
func watchWrites(t *testing.T, c *clustertest.Cluster) (release func(endFault func())) {
	t.Helper()
	leader := connectTo(t, c, c.NATS.Leader("signalbox_document"))
	writes, err := leader.SubscribeSync("signalbox.document.>")
	if err := errors.Join(err, leader.Flush()); err != nil {
		t.Fatal(err)
	}
	return func(endFault func()) {
		t.Helper()
		if err := leader.Flush(); err != nil {
			t.Fatal(err)
		}
		earlier, _, _ := writes.Pending()
		endFault()
		for n := 0; ; n++ {
			write, err := writes.NextMsg(gt.Patience)
			if err != nil {
				t.Fatalf("no write was held up: %v", err)
			}
			if n >= earlier && bytes.Contains(write.Data, []byte(`"old"`)) {
				return
			}
		}
	}
}

func connectTo(t *testing.T, c *clustertest.Cluster, server int) *nats.Conn {
	t.Helper()
	conn, err := nats.Connect(c.NATS.ServerURL(server), nats.Timeout(gt.Patience))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	return conn
}

// expectDocumentStays checks that every node reads the value, and goes on doing so.
func expectDocumentStays(t *testing.T, c *clustertest.Cluster, value string) {
	t.Helper()
	c.AwaitHealthy()
	for start := time.Now(); time.Since(start) < 2*time.Second; time.Sleep(100 * time.Millisecond) {
		for i, node := range c.Nodes {
			var r gt.Response
			gt.Eventually(t, "a read is served", func() bool {
				r = node.Do(http.MethodGet, "/icepeak/a", "")
				return r.Status == http.StatusOK
			})
			if r.Body != strconv.Quote(value) {
				t.Fatalf("node %d reads %s, want %q", i, r.Body, value)
			}
		}
	}
}

// checkPausedServer has a PUT wait in a paused NATS follower, while its gateway repeats it on another server.
func checkPausedServer(t *testing.T, pause time.Duration) {
	c := clustertest.Start(t, clustertest.Options{})
	putUntilStored(t, c.Nodes[0].Target, "first")
	follower := (c.NATS.Leader("signalbox_document") + 1) % clustertest.Size
	release := watchWrites(t, c)
	c.NATS.Pause(follower)
	paused := time.Now()
	putUntilStored(t, c.Nodes[follower].Target, "old")
	putUntilStored(t, c.Nodes[follower].Target, "new")
	time.Sleep(time.Until(paused.Add(pause)))
	release(func() { c.NATS.Resume(follower) })
	expectDocumentStays(t, c, "new")
}

func TestAWriteHeldInAPausedServerIsNotStoredAgain(t *testing.T) {
	t.Parallel()
	checkPausedServer(t, 0)
}

func TestAWriteThatFailedNeverFollowsALaterOne(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, clustertest.Options{})
	putUntilStored(t, c.Nodes[0].Target, "first")
	release := watchWrites(t, c)
	c.Links(0).BlackHole()
	if r := c.Nodes[0].Do(http.MethodPut, "/icepeak/a", `"old"`); r.Status != http.StatusServiceUnavailable {
		t.Fatalf("a PUT into a black hole: %+v", r)
	}
	putUntilStored(t, c.Nodes[1].Target, "old")
	putUntilStored(t, c.Nodes[1].Target, "new")
	release(c.Heal)
	expectDocumentStays(t, c, "new")
}

// sendUntilStored repeats a Seed send through an election. A refusal of the nonce shows that an attempt was stored.
func sendUntilStored(t *testing.T, g *gt.Target, nonce int) {
	t.Helper()
	s := g.Dial("/seed")
	gt.Eventually(t, "a message is stored", func() bool {
		s.Send(`{"type":"send","message":{"queueId":"q","nonce":%d,"signature":"s","content":"c","contentIV":"v"}}`, nonce)
		r := gt.Decode[seedReply](s).Response
		return r.Status || r.Error == fmt.Sprintf("nonce %d is taken", nonce)
	})
}

type seedReply struct {
	Response struct {
		Status bool
		Error  string
	}
	Event struct {
		Type    string
		Message struct{ Nonce int }
	}
}

// The old leader goes on answering for some seconds after the others have elected a new one. NATS's timers are
// random, so it may have stepped down before the test asks, and then the test starts again.
func TestAGatewayCutOffWithItsServerIsNotReadyAndServesNothingStale(t *testing.T) {
	t.Parallel()
	for range 5 {
		var deposedAnswered bool
		if !t.Run("attempt", func(t *testing.T) { deposedAnswered = checkCutOff(t) }) || deposedAnswered {
			return
		}
	}
	t.Error("the gateway was never asked while its server took itself for the leader")
}

// checkCutOff cuts off a gateway together with the NATS server that leads its queues.
func checkCutOff(t *testing.T) (deposedAnswered bool) {
	c := clustertest.Start(t, clustertest.Options{})
	sendUntilStored(t, c.Nodes[0].Target, 0)
	putUntilStored(t, c.Nodes[0].Target, "old")
	alone := c.NATS.Leader("signalbox_queues")
	isolated, other := c.Nodes[alone], c.Nodes[(alone+1)%clustertest.Size]
	subscriber := isolated.Dial("/seed")
	deposed, err := jetstream.New(connectTo(t, c, alone))
	if err != nil {
		t.Fatal(err)
	}
	received := isolated.Metric("signalbox_messages_received_total")

	c.Border(alone).BlackHole()
	cut, unready := time.Now(), make(chan time.Duration, 1)
	go func() {
		for time.Since(cut) < gt.Patience {
			asked := time.Since(cut)
			if r, _ := gt.TryDo(http.MethodGet, "http://"+isolated.Admins[0]+"/readyz", ""); r.Status == http.StatusServiceUnavailable {
				unready <- asked
				return
			}
			time.Sleep(100 * time.Millisecond)
		}
		unready <- time.Since(cut)
	}()
	sendUntilStored(t, other.Target, 1)
	subscriber.Send(`{"type":"subscribe","queueId":"q","nonce":1}`)
	isolated.AwaitMetric("signalbox_messages_received_total", received+1)
	queues, err := deposed.Stream(t.Context(), "signalbox_queues")
	deposedAnswered = err == nil && queues.CachedInfo().Cluster.Leader == fmt.Sprint("n", alone)
	putUntilStored(t, other.Target, "new")

	// The partition lasts until the gateway has answered, and all that it can know is stale.
	if r := isolated.Do(http.MethodGet, "/icepeak/a", ""); r.Status != http.StatusServiceUnavailable {
		t.Errorf("the isolated gateway read %+v", r)
	}
	if gt.Decode[seedReply](subscriber).Response.Status {
		t.Error("the isolated gateway took a subscription without an acknowledged message")
	}
	if took := <-unready; took > 15*time.Second {
		t.Errorf("the isolated gateway was ready for %v", took)
	}
	c.Heal()
	expectDocumentStays(t, c, "new")
	return deposedAnswered
}

func TestAGatewayWhoseServerIsCutOffMovesToTheMajority(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, clustertest.Options{})
	c.NATS.Routes(0).BlackHole()
	putUntilStored(t, c.Nodes[0].Target, "moved")
	gt.Eventually(t, "both connections have moved", func() bool { return c.Link(0, 0).Connections() == 0 })
	c.AwaitHealthy()
	subscriber := c.Nodes[1].Subscribe("later")
	c.Nodes[0].Subscribe().Send(`{"type":"publish","topic":"later","data":1}`)
	subscriber.Expect(`{"type":"publish","topic":"later","data":1,"clients":1}`)
}
