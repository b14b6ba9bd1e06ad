package partitions

import (
	"fmt"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/clustertest"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestAllThatCrossesNodesFitsMaxPayloadEvenWhenItIsLowered(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, clustertest.Options{Flags: topicsOnly, NATSConfig: "max_payload: 256KB"})
	owner, other := c.Nodes[0], c.Nodes[1]
	gt.Poller{Target: owner.Target, ID: "p"}.Post(`{"type":"subscribe","topics":["t"]}`)
	poller, socket, sent := gt.Poller{Target: other.Target, ID: "p"}, c.Nodes[2].Subscribe("t"), 0
	publish := func(count, size int) (first, last int) {
		var all []string
		for range count {
			sent++
			all = append(all, fmt.Sprintf(`{"topic":"t","data":%d,"padding":%q}`, sent, strings.Repeat("x", size)))
		}
		if r := owner.Admin("POST", "/api/publish", "["+strings.Join(all, ",")+"]"); r.Status != 200 {
			t.Fatalf("got %+v", r)
		}
		expectNumbers(t, socket, sent-count+1, sent)
		return sent - count + 1, sent
	}
	first, last := publish(300, 1000)
	if events := poller.Poll(""); len(events) != 1 || strings.Count(events[0].Data, "padding") != last-first+1 {
		t.Fatalf("one poll through another node got %.200v", events)
	}

	// A server does not announce the new limit, and closes a connection that passes it.
	for i := range clustertest.Size {
		c.NATS.Reload(i, "lame_duck_grace_period: 2s\nmax_payload: 8KB")
	}
	gt.Eventually(t, "the servers have the new limit", func() bool {
		conn := c.NATS.Connect()
		defer conn.Close()
		return conn.MaxPayload() == 8<<10
	})
	first, last = publish(3, 60_000)
	expectPolled(t, poller, first, last)

	first, last = publish(3, 60_000)
	owner.Terminate()
	expectPolled(t, poller, first, last)
}
