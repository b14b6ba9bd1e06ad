package gateway_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// slowEngine takes a tenth of a second for each publication.
type slowEngine struct{ published atomic.Int64 }

func (*slowEngine) Subscribe(context.Context, string, bool) error   { return nil }
func (*slowEngine) Unsubscribe(context.Context, string, bool) error { return nil }

func (e *slowEngine) Publish(ctx context.Context, _ string, _ []byte) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(100 * time.Millisecond):
		e.published.Add(1)
		return nil
	}
}

func TestAGracefulStopGivesAnEngineAllTheTimeThatIsLeft(t *testing.T) {
	t.Parallel()
	g := gt.Start(t, func(c *gateway.Config) { c.Protocols, c.DrainTimeout = []string{"events"}, 15*time.Second })
	const queued = 20
	engine := new(slowEngine)
	for range queued {
		if err := g.PublishVia(engine, "topic", nil); err != nil {
			t.Fatal(err)
		}
	}
	g.Stop()
	if got := engine.published.Load(); got != queued {
		t.Errorf("the engine got %d of %d publications", got, queued)
	}
}
