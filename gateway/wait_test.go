package gateway_test

import (
	"context"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestClientsThatTryThroughoutTheWaitAtTheStartAreRefusedAndThenServed(t *testing.T) {
	t.Parallel()
	addr := natstest.FreeAddrs(t, 1)[0]
	g := gt.New(t, func(c *gateway.Config) { c.Listen = []string{addr} })
	var refused atomic.Bool
	connect := func(context.Context) error {
		if !refused.Load() {
			return io.EOF
		}
		return nil
	}
	if err := g.WaitFor("the broker", connect); err != nil {
		t.Fatal(err)
	}
	var client sync.WaitGroup
	client.Go(func() {
		for t.Context().Err() == nil {
			r, err := gt.TryDo(http.MethodPut, "http://"+addr+"/icepeak/a", "1")
			switch {
			case err != nil: // the port is not open yet
			case r.Status == http.StatusServiceUnavailable:
				refused.Store(true)
			case r.Status == http.StatusAccepted:
				return
			default:
				t.Errorf("during the start: %+v", r)
				refused.Store(true)
				return
			}
		}
	})
	g.Serve()
	client.Wait()
	if g.WaitFor("another", connect) == nil {
		t.Error("a running gateway took something to wait for")
	}
}
