package hub_test

import (
	"errors"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

func TestHeldPublicationsAreBoundedAndEachIsAnswered(t *testing.T) {
	registry, settings := metrics.New(), config.Default.Limits
	settings.QueueBytes = 64 << 10
	limits := limit.New(registry, settings)
	h := hub.New(loop.New(loop.Options{Limits: limits, Metrics: registry}), func(shard.Name, bool) {})
	answers := make(chan error, 100)
	publish := func(topic string) error {
		p := &hub.Publication{Topic: []byte(topic), Extra: make([]byte, 10_000)}
		return h.Publish(nil, p, hub.PublishOptions{}, func() func(hub.Receipt, error) {
			return func(_ hub.Receipt, err error) { answers <- err }
		})
	}
	h.Hold(func(topic string) bool { return topic == "held" })
	for _, outcome := range []error{errors.New("given up"), nil} {
		const room = 3 // in half of the queue
		for range room {
			if err := publish("held"); err != nil {
				t.Fatal(err)
			}
		}
		if full, other := publish("held"), publish("other"); !errors.Is(full, limits.QueueBytes) || other != nil || len(answers) > 0 {
			t.Fatalf("got %v, %v for another topic, and %d answers", full, other, len(answers))
		}
		if outcome == nil {
			h.Hold(nil)
		} else {
			h.RefuseHeld(outcome)
		}
		for range room {
			if err := <-answers; !errors.Is(err, outcome) {
				t.Errorf("got %v, want %v", err, outcome)
			}
		}
	}
}
