package cluster_test

import (
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestAnotherNodesPublicationToASmallRoomWakesOneLoop(t *testing.T) {
	t.Parallel()
	const loops = 8
	nats := natstest.Single(t)
	sender := gt.Start(t, topicsOnly, gt.OnNATS(nats.URL())).Dial("/signal")
	g := gt.Start(t, topicsOnly, gt.OnNATS(nats.URL()), func(c *gateway.Config) { c.Loops = loops })
	var room []*gt.Socket
	for range loops {
		room = append(room, g.Subscribe("room"))
	}
	each := g.WakeUpsEach(func() {
		sender.Send(`{"type":"publish","topic":"room"}`)
		for _, member := range room {
			member.Read()
		}
	})
	if each > 2 {
		t.Errorf("%.2f wake-ups for a room on %d loops", each, loops)
	}
}
