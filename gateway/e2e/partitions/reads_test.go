package partitions

import (
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/clustertest"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// NATS goes on sending a share of the reads to a paused server, until the routes to it time out.
func TestABacklogIsReadWhileANATSServerIsPaused(t *testing.T) {
	t.Parallel()
	const backlog = 200
	c := clustertest.Start(t, clustertest.Options{})
	leader := c.NATS.Leader("signalbox_queues")
	for nonce := range backlog {
		sendUntilStored(t, c.Nodes[leader].Target, nonce)
	}
	c.NATS.AwaitReplicaReads("signalbox_queues")
	c.NATS.Pause((leader + 1) % clustertest.Size)

	subscriber := c.Nodes[(leader+2)%clustertest.Size].Dial("/seed")
	subscriber.Send(`{"type":"subscribe","queueId":"q","nonce":0}`)
	if r := gt.Decode[seedReply](subscriber).Response; !r.Status {
		t.Fatalf("the subscribe was refused: %s", r.Error)
	}
	for nonce := range backlog {
		if event := gt.Decode[seedReply](subscriber).Event; event.Type != "new" || event.Message.Nonce != nonce {
			t.Fatalf("got %+v, want message %d", event, nonce)
		}
	}
}
