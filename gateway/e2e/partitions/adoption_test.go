package partitions

import (
	"slices"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/clustertest"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// ownerField is in every write of a polling subscriber's record.
const ownerField = `"home":`

// holdClaims cuts off node 0 until another node claims one of its mailboxes, and holds
// that write on its way to the store. It returns when node 0 is back.
func holdClaims(t *testing.T, c *clustertest.Cluster) {
	t.Helper()
	others := slices.Concat(c.Links(1), c.Links(2))
	others.HoldFrom(ownerField)
	c.Links(0).Cut()
	gt.Eventually(t, "a node claims a mailbox", others.Holding)
	c.Links(0).Heal()
	for _, node := range c.Nodes {
		node.AwaitMetric("signalbox_cluster_nodes", clustertest.Size)
	}
	c.Nodes[0].Subscribe("sync")
}

func expectAdoptionNotice(t *testing.T, event gt.Event) {
	t.Helper()
	if event.Name != "error" || !strings.Contains(event.Data, "may have been missed") || !strings.Contains(event.Data, "come twice") {
		t.Errorf("got %v, want a notice of a loss and of repeats", event)
	}
}

func TestWhatAReturningOwnerServedDuringAnAdoptionDoesNotComeAgain(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly, Pinned: true})
	owner, other := c.Nodes[0], c.Nodes[1]
	p := gt.Poller{Target: owner.Target, ID: "p"}
	p.Post(`{"type":"subscribe","topics":["t"]}`)
	holdClaims(t, c)

	stream := owner.Stream(p.Path())
	publishNumbers(t, other, "t", 1, 1)
	served := stream.Next()
	if !strings.Contains(served.Data, `"data":1`) {
		t.Fatalf("the owner served %v", served)
	}
	c.Heal()
	owner.AwaitMetric("signalbox_polling_subscribers", 0)
	stream.Close()

	resumed := other.Stream(p.Path(), "Last-Event-ID", served.ID)
	expectAdoptionNotice(t, resumed.Next())
	publishNumbers(t, other, "t", 2, 2)
	if event := resumed.Next(); strings.Contains(event.Data, `"data":1`) || !strings.Contains(event.Data, `"data":2`) {
		t.Errorf("after message 1 the adopter served %v", event)
	}
}

func TestAClaimStoredAfterItsNodeGaveUpStillGivesTheMailboxAnOwner(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly, Pinned: true})
	ids := strings.Fields("a b c d e f g h")
	for _, id := range ids {
		gt.Poller{Target: c.Nodes[0].Target, ID: id}.Post(`{"type":"subscribe","topics":["t"]}`)
	}
	holdClaims(t, c)
	for _, node := range c.Nodes[1:] {
		gt.Eventually(t, "the node gives up its claims", func() bool {
			return strings.Contains(node.Logs(), "could not be restored") && node.Metric("signalbox_polling_subscribers") == 0
		})
	}
	c.Heal()
	c.AwaitHealthy()

	// Each request goes through the former owner, which can only pass it on.
	for _, id := range ids {
		p := gt.Poller{Target: c.Nodes[0].Target, ID: id}
		p.Post(`{"type":"subscribe","topics":["t",%q]}`, id)
		for _, event := range p.Poll("") {
			expectAdoptionNotice(t, event)
		}
		publishNumbers(t, c.Nodes[1], id, 1, 1)
		expectPolled(t, p, 1, 1)
	}
}
