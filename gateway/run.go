package gateway

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// exitMargin is the end of DrainTimeout that is kept for saying what was not delivered.
const exitMargin = 500 * time.Millisecond

// Ready is closed when Run is accepting connections.
func (g *Gateway) Ready() <-chan struct{} { return g.ready }

// Run waits for NATS, if it has one, and for what WaitFor names.
// It serves until ctx ends, then drains: /readyz fails, service goes on for
// DrainDelay, and clients are sent away within DrainTimeout. It returns nil
// after that, or the error that kept it from serving. A gateway runs once.
func (g *Gateway) Run(ctx context.Context) error {
	g.mounting.Lock()
	again := g.started
	g.started = true
	g.mounting.Unlock()
	if again {
		return errors.New("the gateway has been run before")
	}
	defer g.stop()
	if err := g.start(ctx); err != nil {
		if ctx.Err() != nil {
			return nil // asked to stop while starting
		}
		return err
	}
	g.logStart()
	close(g.ready)
	select {
	case <-g.server.Done():
		return loop.ErrStopped
	case <-ctx.Done():
		g.drain()
		return nil
	}
}

// start takes the ports first, so a port in use leaves nothing on disk.
func (g *Gateway) start(ctx context.Context) error {
	if err := g.listen(); err != nil {
		return err
	}
	for _, step := range []func(context.Context) error{
		g.awaitDependencies, g.startStore, g.startHistory, g.startUsers, g.startTopics,
		g.startCentrifuge, g.startIcepeak, g.startSeed, g.startAdmin, g.startConsole,
	} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	g.routes.waiting.Store(nil)
	return g.startLoops()
}

func (g *Gateway) logStart() {
	g.since = time.Now()
	var addresses []string
	for _, l := range g.listeners {
		addresses = append(addresses, strings.TrimPrefix(l.Protocol+"="+l.Addr, "="))
	}
	g.log.Info("started", "version", Version(), "listen", strings.Join(addresses, ","), "tls", g.cfg.TLSCert != "",
		"store", g.storeSummary(), "send_path", g.server.SendPath(), "loops", g.cfg.Loops,
		"max_connections", g.cfg.Limits.Connections, "authorisation", g.authSummary())
}

// storeSummary says where the store is, without any password.
func (g *Gateway) storeSummary() string {
	switch {
	case g.store == nil:
		return "none"
	case g.store.Shared():
		return "nats:" + g.store.Conn.ConnectedAddr()
	}
	return "embedded:" + g.cfg.DataDir
}

// onStop registers fn to run after the sockets have closed. The functions run in reverse order of registration.
func (g *Gateway) onStop(fn func()) { g.cleanups = append(g.cleanups, fn) }

func (g *Gateway) drain() {
	g.stopping.Store(true)
	g.hurryWebhook()
	g.log.Info("draining", "delay", g.cfg.DrainDelay, "timeout", g.cfg.DrainTimeout)
	time.Sleep(g.cfg.DrainDelay)
	g.stopBy = time.Now().Add(g.cfg.DrainTimeout - min(g.cfg.DrainTimeout/10, exitMargin))
	// At least the last fifth of DrainTimeout is left for the store, the webhook and the engines.
	ctx, cancel := context.WithTimeout(context.Background(), g.cfg.DrainTimeout*4/5)
	defer cancel()
	if g.cluster != nil {
		g.cluster.Drain()
	}
	var handOver sync.WaitGroup
	if g.mailboxes != nil {
		context.AfterFunc(ctx, g.mailboxes.Abandon)
		handOver.Go(func() { g.mailboxes.HandOver(ctx) })
	}
	g.server.Drain(ctx, g.cfg.DrainTimeout/2)
	handOver.Wait()
	if g.mailboxes != nil {
		g.mailboxes.HandOver(ctx) // again, for mailboxes that requests created during the drain
	}
}

func (g *Gateway) stop() {
	g.stopping.Store(true)
	g.server.Stop()
	g.router.Close()
	for _, cleanup := range slices.Backward(g.cleanups) {
		cleanup()
	}
	g.stopped.Store(true)
	g.close()
	g.flushOutgoing()
	if !g.since.IsZero() {
		g.log.Info("stopped", "uptime", time.Since(g.since).Round(time.Second))
	}
}

// flushOutgoing gives the webhook and the engines all that is left of the drain's time.
func (g *Gateway) flushOutgoing() {
	left := time.Until(g.stopBy)
	if g.stopBy.IsZero() { // there was no drain: the gateway has failed, or never served
		left = g.cfg.DrainTimeout / 10
	}
	var closing sync.WaitGroup
	closing.Go(func() { g.closeWebhook(left) })
	g.engines.Close(left)
	closing.Wait()
}
