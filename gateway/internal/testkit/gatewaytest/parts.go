package gatewaytest

import (
	"context"
	"log/slog"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/node"
)

// StartParts is Start for a test that reaches into the gateway. Each listener deals its connections to the loops in turn.
func StartParts(t testing.TB, option Option) (*node.Node, *Target) {
	t.Helper()
	cfg := gateway.DefaultConfig()
	cfg.Listen, cfg.Admin, cfg.DataDir = []string{"127.0.0.1:0"}, "127.0.0.1:0", t.TempDir()
	cfg.Loops, cfg.Logger = 2, slog.New(slog.DiscardHandler)
	option(&cfg)
	n, err := node.New(config.Config(cfg), "test")
	check(t, err)
	ctx, stop := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- n.Run(ctx, func() {}) }()
	select {
	case <-n.Ready:
	case err := <-ended:
		stop()
		t.Fatal(err)
	}
	t.Cleanup(func() {
		stop()
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	return n, &Target{Addr: n.Listeners[0].Addr, Admins: []string{n.Listeners[1].Addr}, t: t}
}
