package history_test

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/node"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
)

// tuned is a gateway whose thresholds are so low that a few publications reach all of them.
type tuned struct {
	node        *node.Node
	history     *history.History
	addr, admin string
	stop        func() error
}

func startTuned(cfg config.Config, tune func(*stored.Options)) (*tuned, error) {
	cfg.Listen, cfg.Admin, cfg.Loops, cfg.Logger = []string{"127.0.0.1:0"}, "127.0.0.1:0", 2, slog.New(slog.DiscardHandler)
	cfg.Fsync, cfg.Protocols = store.FsyncInterval, []string{"events"}
	n, err := node.New(cfg, "test")
	if err != nil {
		return nil, err
	}
	g := &tuned{node: n, history: n.History()}
	g.history.SetSlice(20)
	g.history.Tune = func(o *stored.Options) {
		o.LogBytes, o.PageBytes, o.MergeFactor = 2000, 2000, 2
		tune(o)
	}
	ctx, cancel := context.WithCancel(context.Background())
	result := make(chan error, 1)
	go func() { result <- n.Run(ctx, func() {}) }()
	select {
	case <-n.Ready:
	case err := <-result:
		cancel()
		return nil, cmp.Or(err, errors.New("the gateway has ended"))
	}
	g.addr, g.admin = n.Listeners[0].Addr, n.Listeners[len(n.Listeners)-1].Addr
	g.stop = sync.OnceValue(func() error {
		cancel()
		return <-result
	})
	return g, nil
}

func TestTheSeamHoldsWhileTopicsOvertakeEachOther(t *testing.T) {
	t.Parallel()
	const topics, count, burst = 7, 900, 300
	cfg := config.Default
	cfg.DataDir, cfg.History.Topics, cfg.History.Partitions = t.TempDir(), []string{"h*"}, 2
	started, err := startTuned(cfg, func(o *stored.Options) { o.LogBytes = 20_000 })
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = started.stop() })
	g := (&gt.Target{Addr: started.admin, Admins: []string{started.admin}}).For(t)
	const path = "/api/events?pattern=h*"
	s := g.Stream(path + "&last=1")

	var publishers sync.WaitGroup
	defer publishers.Wait()
	release := started.history.HoldDeliveries() // so that the first bursts wait together
	for i := range topics {
		publishers.Go(func() {
			for n := 1; n <= count; n += burst {
				r, err := gt.TryDo(http.MethodPost, "http://"+started.admin+"/api/publish", numbers(fmt.Sprint("h", i), n, n+burst-1))
				if err != nil || r.Status != http.StatusOK {
					t.Errorf("publishing got %+v, %v", r, err)
				}
			}
		})
	}
	func() {
		defer release()
		g.AwaitMetric("signalbox_history_publications", topics*burst)
	}()
	newest, overtaken := map[string]int{}, 0
	for i := 1; i <= topics*count; i++ {
		event := s.Next()
		var p struct {
			Topic string
			Data  int
		}
		if json.Unmarshal([]byte(event.Data), &p) != nil || event.Name != "" || p.Data != newest[p.Topic]+1 {
			t.Fatalf("got %+v after %v", event, newest)
		}
		newest[p.Topic] = p.Data
		if lags := strings.Contains(event.ID, "~"); lags && i%7 == 0 || i%700 == 0 {
			overtaken += strings.Count(event.ID, "~")
			s.Close()
			s = g.Stream(path, "Last-Event-ID", event.ID)
		}
	}
	if overtaken == 0 {
		t.Error("no stream resumed behind a topic that had been overtaken")
	}
}
