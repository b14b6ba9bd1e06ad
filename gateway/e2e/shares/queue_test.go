package shares

import (
	"net/http"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// This gateway runs in the test's process, because only a handler can hold a loop up.
func TestOneUserLeavesRoomInABusyLoopsQueue(t *testing.T) {
	t.Parallel()
	g := gt.New(t, func(c *gateway.Config) { c.Auth.Enabled, c.Auth.Secret, c.Limits.QueueBytes = true, secret, 1<<20 })
	stalled, resume := make(chan struct{}), make(chan struct{})
	err := g.HandleSocket("/stall", func(c *gateway.Client, _ *http.Request) gateway.Handler {
		if err := c.Subscribe("a", nil); err != nil {
			t.Error(err)
		}
		return gateway.Handler{Message: func([]byte, bool) {
			close(stalled)
			<-resume
		}}
	})
	if err != nil {
		t.Fatal(err)
	}
	g.Serve()
	// Connections go to the two loops in turn.
	flooder := g.Dial(hog.on("/signal"))
	subscriber := g.Dial(anonymous.on("/stall"))
	other := g.Dial(ann.on("/signal"))
	subscriber.Send("stall")
	<-stalled
	func() {
		defer close(resume)
		for range 30 {
			flooder.Send(publish("a", 50_000))
		}
		expectAll(t, flooder.Read(), "--max-queue-bytes", shareFlag)
		other.Send(publish("a", 50_000))
		other.Ping()
	}()
	_, _ = flooder.Conn.CloseNow(), other.Conn.CloseNow()
	g.AwaitMetric("signalbox_users", 0)
}
