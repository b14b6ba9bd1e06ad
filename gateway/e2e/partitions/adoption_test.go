package partitions

import (
	"slices"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/clustertest"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/relay"
)

// ownerField is in every write of a polling subscriber's record.
const ownerField = `"home":`

// holdClaims cuts off node 0 until each group of links has carried a claim on one of its
// mailboxes. It holds those writes on their way to the store, and returns when node 0 is back.
func holdClaims(t *testing.T, c *clustertest.Cluster, groups ...relay.Group) {
	t.Helper()
	for _, links := range groups {
		links.HoldFrom(ownerField)
	}
	c.Links(0).Cut()
	for _, links := range groups {
		gt.Eventually(t, "a node claims a mailbox", links.Holding)
	}
	c.Links(0).Heal()
	for _, node := range c.Nodes {
		node.AwaitMetric("signalbox_cluster_nodes", clustertest.Size)
	}
	c.Nodes[0].Subscribe("sync")
}

func countMailboxes(c *clustertest.Cluster) (sum float64) {
	for _, node := range c.Nodes {
		sum += node.Metric("signalbox_polling_subscribers")
	}
	return sum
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
	holdClaims(t, c, slices.Concat(c.Links(1), c.Links(2)))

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

func TestAClaimStoredAfterItsNodeGaveUpLeavesOneOwner(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly, Pinned: true})
	former, ids := c.Nodes[0], strings.Fields("a b c d e f g h")
	for _, id := range ids {
		gt.Poller{Target: former.Target, ID: id}.Post(`{"type":"subscribe","topics":["t"]}`)
	}
	holdClaims(t, c, c.Links(1), c.Links(2))
	streams := map[string]*gt.Stream{}
	for _, id := range ids {
		streams[id] = former.Stream(gt.Poller{ID: id}.Path())
	}
	for _, node := range c.Nodes[1:] {
		gt.Eventually(t, "the node gives up its claims", func() bool {
			return strings.Contains(node.Logs(), "could not be restored") && node.Metric("signalbox_polling_subscribers") == 0
		})
	}
	c.Heal()
	c.AwaitHealthy()

	// One node gets all requests, so it passes on those whose record names the third.
	for _, id := range ids {
		gt.Poller{Target: c.Nodes[1].Target, ID: id}.Post(`{"type":"subscribe","topics":[%q]}`, id)
	}
	gt.Eventually(t, "each mailbox is on one node", func() bool { return countMailboxes(c) == float64(len(ids)) })
	for id, stream := range streams {
		publishNumbers(t, c.Nodes[1], id, 1, 1)
		event := stream.Next()
		if event.Name == "error" { // not if the claim never reached the store
			expectAdoptionNotice(t, event)
			event = stream.Next()
		}
		gt.EqualJSON(t, event.Data, `[{"type":"publish","topic":"`+id+`","data":1,"clients":1}]`)
	}
}
