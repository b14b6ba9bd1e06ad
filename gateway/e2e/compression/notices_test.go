package compression

import (
	"net/http"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// All that is not a publication must pass the compressor too, and keep its place behind publications that wait.

func (c *client) expectText(part string) {
	c.t.Helper()
	if got := c.read(); !strings.Contains(got, part) {
		c.t.Fatalf("got %.300s, want %s", got, part)
	}
}

func (c *client) expectEnd() {
	c.t.Helper()
	if rest := c.rest(); len(rest) > 0 {
		c.t.Errorf("got %.200q too", rest)
	}
}

func TestANoticeOfALossFollowsThePublicationsThatWait(t *testing.T) {
	nats := natstest.Single(t)
	far := start(t, "--nats-url", nats.URL())
	n := start(t, "--nats-url", nats.URL(), longDelay, "--protocols", "centrifuge,events,polling")
	n.AwaitMetric("signalbox_cluster_nodes", 2)
	socket, stream := centrifuge(t, n.Raw().TCPConn, "", "t"), events(t, n.Raw().TCPConn, "", "t")
	poller := gt.Poller{Target: n.Target, ID: "p"}
	poller.Post(`{"type":"subscribe","topics":["t"]}`)
	held := n.Stream(poller.Path())
	farSender, sender := centrifuge(t, far.Raw().TCPConn, ""), centrifuge(t, n.Raw().TCPConn, "")

	nats.Kill(0)
	farSender.publish(text("t", "lost"))
	far.AwaitMetric("signalbox_cluster_nodes", 1) // after a shorter break nothing would be lost
	local := []publication{text("t", "first"), text("t", "second"), text("t", "third")}
	for _, p := range local {
		sender.publish(p)
	}
	nats.Restart(0)

	socket.expect(local...)
	socket.expectEnd()
	stream.expect(local...)
	stream.expectText("may have been missed")
	stream.expectEnd()
	before, event := "", held.Next()
	for ; event.Name != "error"; event = held.Next() {
		before += event.Data
	}
	if !strings.Contains(before, "third") || !strings.Contains(event.Data, "may have been missed") {
		t.Errorf("the held stream got %s and then %v", before, event)
	}
}

func TestAGapAndTheEndOfASubscriptionComeThroughAGzipStream(t *testing.T) {
	n := start(t, longDelay, "--history", "t", "--jwt-secret", key, "--grant-subscribe", "t")
	c := events(t, n.Raw().TCPConn, token(t, `{"sub":"ann"}`), "t&last_event_id=1-1")
	c.expectText(`{"topic":"t"}`) // the gap
	c.expectText("{}")            // the position
	all := quotes(3, []string{"t"})
	n.publish(all...)
	if r := n.Admin(http.MethodPost, "/api/disconnect", `{"user":"ann","topic":"t"}`); r.Status != http.StatusOK {
		t.Fatalf("got %+v", r)
	}
	c.expect(all...)
	c.expectText(`"t"`)
	c.expectEnd()
}
