package faults

import (
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestAForgottenSubscriberIsToldWhenItComesBack(t *testing.T) {
	t.Parallel()
	g := spawn(t, "--polling-expiry=3s")
	streaming, polling := gt.Poller{Target: g.Target, ID: "streaming"}, gt.Poller{Target: g.Target, ID: "polling"}
	lastID := map[string]string{}
	for _, p := range []gt.Poller{streaming, polling} {
		p.Post(`{"type":"subscribe","topics":["t"]}`)
		p.Post(`{"type":"ping"}`)
		lastID[p.ID] = p.Poll("")[0].ID
	}
	g.AwaitMetric("signalbox_polling_subscribers", 0)

	events := polling.Poll("", "Last-Event-ID", lastID[polling.ID])
	if len(events) != 1 {
		t.Fatalf("a poll got %+v", events)
	}
	stream := g.Stream(streaming.Path() + "&lastEventId=" + lastID[streaming.ID])
	for _, event := range []gt.Event{events[0], stream.Next()} {
		contains(t, event.Name+": "+event.Data, "error: this subscriber was forgotten")
	}
	if again := polling.Poll("", "Last-Event-ID", events[0].ID); again != nil {
		t.Errorf("the next poll got %+v", again)
	}
	streaming.Post(`{"type":"subscribe","topics":["t"]}`)
	streaming.Post(`{"type":"publish","topic":"t","data":1}`)
	stream.Expect(`[{"type":"publish","topic":"t","data":1,"clients":1}]`)
}
