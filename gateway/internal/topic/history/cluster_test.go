package history_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

// pair starts two nodes on one NATS server. The second reaches it through a link that can be cut.
func pair(t *testing.T) (a, b *gt.Node, link *relay.Relay, server *natstest.NATS) {
	t.Parallel()
	server = natstest.Single(t)
	link = relay.New(t, server.Addr(0))
	a, b = gt.Start(t, keeping(2000), gt.OnNATS(server.URL())), gt.Start(t, keeping(2000), gt.OnNATS("nats://"+link.Addr))
	b.AwaitMetric("signalbox_cluster_nodes", 2)
	return a, b, link, server
}

func TestTheSeamHoldsAcrossNodes(t *testing.T) {
	a, b, _, _ := pair(t)
	seam(t, b.Target, a.Admins[0], b.Admins[0])
}

func TestANodeKnowsWhatAnotherHasAcknowledged(t *testing.T) {
	a, b, _, _ := pair(t)
	for n := 1; n <= 50; n++ {
		publish(t, a.Target, numbers("h", n, n), "Idempotency-Key", fmt.Sprint(n))
		if p := read(t, b.Target, "h?limit=1"); p.Offset != uint64(n) {
			t.Fatalf("the other node is at %d after publication %d", p.Offset, n)
		}
	}
	if answer := publish(t, b.Target, numbers("h", 7, 7), "Idempotency-Key", "7"); !strings.Contains(answer, `"offset":7,"repeat":true`) {
		t.Errorf("a retry on the other node got %s", answer)
	}
}

func TestANewSubscriberGetsNothingOfWhatItsNodeHasSleptThrough(t *testing.T) {
	a, b, _, server := pair(t)
	conn, last := server.Connect(), 0
	next := func() {
		last++
		publish(t, a.Target, numbers("h", last, last))
	}
	gt.Eventually(t, "only the publishing node follows the logs", func() bool {
		next()
		connections, err := conn.Request("$SYS.REQ.ACCOUNT.PING.CONNZ", []byte(`{"subscriptions":true}`), gt.Patience)
		if err != nil {
			t.Fatal(err)
		}
		const partitions = 3
		return strings.Count(string(connections.Data), "signalbox.stored.history") == partitions
	})
	next()
	socket := b.Subscribe("h")
	stream := b.Stream("/events?topic=h")
	next()
	if got := socket.Read(); !strings.Contains(got, fmt.Sprintf(`"data":%d`, last)) {
		t.Errorf("the socket got %s, want publication %d", got, last)
	}
	expectNumbers(stream, "h", last, last)
}

func TestClientsThatResumeShareTheirReads(t *testing.T) {
	a, b, _, server := pair(t)
	start := openingID(t, a.Target, "/events?topic=h")
	publish(t, a.Target, numbers("h", 1, 20))
	conn, reads := server.Connect(), make(chan *nats.Msg, 1000)
	if _, err := conn.ChanSubscribe("$JS.API.DIRECT.GET.>", reads); err != nil || conn.Flush() != nil {
		t.Fatal(err)
	}
	const clients = 200
	for range clients {
		s := b.Stream("/events?topic=h", "Last-Event-ID", start)
		expectNumbers(s, "h", 1, 20)
		s.Close()
	}
	if conn.Flush() != nil || len(reads) == 0 || len(reads) > clients/4 { // a few are for the log, and for the keeper
		t.Errorf("the store was read %d times", len(reads))
	}
}

func TestABreakBetweenNodesClosesNobody(t *testing.T) {
	a, b, link, _ := pair(t)
	stream, socket := b.Stream("/events?topic=h"), b.Subscribe("h")
	link.Cut()
	publish(t, a.Target, numbers("h", 1, 100))
	if r := b.Admin(http.MethodPost, "/api/publish", numbers("h", 0, 0)); r.Status != http.StatusServiceUnavailable {
		t.Errorf("the node that is cut off answered %+v", r)
	}
	socket.Send(`{"type":"publish","topic":"h","data":0}`)
	if answer := socket.Read(); !strings.Contains(answer, "the store is unavailable") {
		t.Errorf("a sender on that node got %s", answer)
	}
	a.AwaitMetric("signalbox_cluster_nodes", 1)
	link.Heal()
	a.AwaitMetric("signalbox_cluster_nodes", 2)
	b.AwaitMetric("signalbox_cluster_nodes", 2)
	publish(t, a.Target, numbers("h", 101, 101))
	expectNumbers(stream, "h", 1, 101)
	for n := 1; n <= 101; n++ {
		socket.Expect(`{"type":"publish","topic":"h","data":%d,"clients":1}`, n)
	}
}

func TestANATSThatLosesItsLastWritesChangesTheEpoch(t *testing.T) {
	a, b, _, server := pair(t)
	publish(t, a.Target, numbers("h", 1, 2))
	rollBack := server.Checkpoint(0)
	stream := b.Stream("/events?topic=h")
	for _, node := range []*gt.Node{a, b} {
		gt.Eventually(t, "NATS is back", func() bool { return node.Admin(http.MethodGet, "/api/history/h", "").Status == http.StatusOK })
	}
	publish(t, a.Target, numbers("h", 3, 3))
	lostID, before := expectNumbers(stream, "h", 3, 3), read(t, a.Target, "h")

	rollBack()
	if event := stream.Next(); event.Name != "error" {
		t.Errorf("the subscriber got %+v", event)
	}
	for _, node := range []*gt.Node{a, b} {
		gt.Eventually(t, "the node has reloaded", func() bool {
			r := node.Admin(http.MethodGet, "/api/history/h", "")
			return r.Status == http.StatusOK && !strings.Contains(r.Body, before.Epoch)
		})
	}
	publish(t, b.Target, numbers("h", 4, 4))
	if onA, onB := read(t, a.Target, "h"), read(t, b.Target, "h"); onA.Offset != 3 || fmt.Sprint(onA) != fmt.Sprint(onB) {
		t.Errorf("the nodes have %+v and %+v", onA, onB)
	}
	expectGap(t, b.Stream("/events?topic=h", "Last-Event-ID", lostID), `{"topic":"h"}`)
}
