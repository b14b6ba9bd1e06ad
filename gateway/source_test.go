package gateway_test

import (
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

func TestABurstFromAnotherNodeWakesEachLoopOnce(t *testing.T) {
	const loops, publications = 4, 100
	g := gt.New(t, func(c *gateway.Config) { c.Protocols, c.Loops = []string{"signal"}, loops })
	var source *hub.Source
	g.AddProtocol("/unused", func(_ *loop.Server, h *hub.Hub) *web.Route {
		source = h.NewSource(nil)
		return new(web.Route)
	})
	g.Serve()
	var room []*gt.Socket
	for range 100 { // too many to be served without waking their loops
		room = append(room, g.Subscribe("room"))
	}
	count := func() float64 {
		return g.Metric("signalbox_loop_wakeups_total") - g.Metric("signalbox_loop_delay_seconds_count")
	}
	before := count()
	for range publications {
		source.Publish(&hub.Publication{Topic: []byte("room")})
		time.Sleep(time.Millisecond) // a loop that was woken would fall asleep again
	}
	source.Flush()
	for _, member := range room {
		for range publications {
			member.Read()
		}
	}
	// Reading the metrics wakes loops too, and a loop wakes itself after each time slice.
	if n := count() - before; n > publications {
		t.Errorf("%d publications woke %d loops %v times", publications, loops, n)
	}
}
