package auth_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/claim"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
)

// The clock is synctest's, so a minute takes no time and the counts are exact.
func TestAStormBeyondTheBackEndsCapacityStillGetsClientsIn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const (
			maxCalls, latency, storm = 2, 200 * time.Millisecond, time.Minute
			capacity                 = int64(maxCalls * storm / latency)
			clients                  = 4 * capacity
		)
		v := newVerifier(auth.Options{
			Auth: config.Auth{Timeout: 5 * time.Second, MaxCalls: maxCalls},
			AuthFunc: func(ctx context.Context, _ config.AuthRequest) (claim.Set, error) {
				select {
				case <-time.After(latency):
					return claim.Set{}, nil
				case <-ctx.Done():
					return claim.Set{}, ctx.Err()
				}
			},
		})
		defer v.Close()
		var admitted atomic.Int64
		var waiting sync.WaitGroup
		for i := range clients {
			waiting.Add(1)
			v.Await(auth.Request{Token: fmt.Sprint("key-", i)}, func(_ *auth.Grant, err error) {
				defer waiting.Done()
				if err == nil {
					admitted.Add(1)
				}
			})
			time.Sleep(storm / time.Duration(clients))
		}
		waiting.Wait()
		if admitted.Load() < capacity {
			t.Errorf("%d clients got in, and the back end could have admitted %d", admitted.Load(), capacity)
		}
	})
}
