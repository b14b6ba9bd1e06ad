package node

import (
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/console"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth/webhook"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// Program is what the embedding program adds to a node.
type Program struct {
	// Routes is its own, by path.
	Routes       map[string]*web.Route
	Dependencies []Dependency
	// OnReady is called when the node accepts connections. OnStopped is called when its sockets and
	// its store have closed, before the engines get their last publications.
	OnReady   func([]Listener)
	OnStopped func()
}

// running is what start has made so far, and drain and stop need. Only Run's goroutine writes it.
type running struct {
	listeners []Listener
	storage   *storage
	webhook   *webhook.Sender   // nil without --webhook-url
	mailboxes *polling.Registry // nil without polling
	cleanups  []func()

	ready    chan struct{} // closed when the fields above are final
	since    time.Time     // when that was
	draining atomic.Bool
	stopBy   time.Time // the end of the drain, once that has begun
}

// onStop registers fn to run after the sockets have closed. The functions run in reverse order of registration.
func (r *running) onStop(fn func()) { r.cleanups = append(r.cleanups, fn) }

// Run serves until ctx ends, and then drains. It may be called once.
func (n *Node) Run(ctx context.Context, program Program) error {
	r := &running{ready: make(chan struct{})}
	defer n.stop(r, program)
	if err := n.start(ctx, r, program); err != nil {
		if ctx.Err() != nil {
			return nil // asked to stop while starting
		}
		return err
	}
	r.since = time.Now()
	n.logStart(r)
	close(r.ready)
	program.OnReady(r.listeners)
	select {
	case <-n.Server.Done():
		return loop.ErrStopped
	case <-ctx.Done():
		n.drain(r)
		return nil
	}
}

// start is the whole start-up, in its order.
func (n *Node) start(ctx context.Context, r *running, program Program) (err error) {
	// The ports come first, so that one in use leaves nothing on disk.
	routes := &routes{mounted: program.Routes}
	r.listeners, err = n.listen(routes)
	if err != nil {
		return err
	}
	if err := n.awaitDependencies(ctx, routes, program.Dependencies); err != nil {
		return err
	}

	if n.needsStore() {
		r.storage, err = n.openStorage(ctx)
		if err != nil {
			return err
		}
		r.onStop(r.storage.close)
		if err := n.startTopics(ctx, r.storage); err != nil {
			return err
		}
	}

	// Other nodes may send a command about a user, or ask for a mailbox, as soon as this one has joined.
	r.webhook = n.startWebhook()
	users, err := n.startUsers(ctx, r)
	if err != nil {
		return err
	}
	n.routeTopics(routes)
	if n.cfg.serves(protocolPolling) {
		r.mailboxes, err = n.routePolling(ctx, routes, r.storage, users)
		if err != nil {
			return err
		}
	}
	if n.cluster != nil {
		if err := n.joinCluster(ctx, r); err != nil {
			return err
		}
	}
	// Only a node that has joined can tell which mailboxes have no owner.
	if r.mailboxes != nil {
		r.onStop(r.mailboxes.Close)
		if err := r.mailboxes.Start(ctx); err != nil {
			return err
		}
	}

	if n.cfg.serves(protocolIcepeak) {
		routes.icepeak, err = n.startIcepeak(ctx, r)
		if err != nil {
			return err
		}
	}
	if n.cfg.serves(protocolSeed) {
		routes.seed, err = n.startSeed(ctx, r)
		if err != nil {
			return err
		}
	}

	health := health{Node: n, storage: r.storage, draining: &r.draining}
	n.routeAdmin(routes, health)
	dashboard := console.NewDashboard(console.Sources{Metrics: n.Server.Metrics, Tap: &n.Hub.Tap, Health: health.parts})
	r.onStop(dashboard.StopSampling)
	routes.dashboard = dashboard.Route()
	if !n.cfg.NoPlayground {
		routes.playground = console.Playground(console.Setup{Protocols: n.cfg.Protocols, Tokens: n.verifier != nil})
	}

	routes.waiting.Store(nil)
	return n.startLoops()
}

func (n *Node) logStart(r *running) {
	var addresses []string
	for _, l := range r.listeners {
		addresses = append(addresses, strings.TrimPrefix(l.Protocol+"="+l.Addr, "="))
	}
	n.log.Info("started", "version", n.cfg.Version, "listen", strings.Join(addresses, ","), "tls", n.cfg.TLSCert != "",
		"store", n.storeSummary(r.storage), "send_path", n.Server.SendPath(), "loops", n.cfg.Loop.LoopCount,
		"max_connections", n.cfg.Limits.Connections, "authorisation", n.authSummary())
}

// exitMargin is the end of DrainTimeout that is kept for saying what was not delivered.
const exitMargin = 500 * time.Millisecond

func (n *Node) drain(r *running) {
	delay, timeout := n.cfg.DrainDelay, n.cfg.DrainTimeout
	r.draining.Store(true)
	if r.webhook != nil {
		r.webhook.Hurry()
	}
	n.log.Info("draining", "delay", delay, "timeout", timeout)
	time.Sleep(delay)
	r.stopBy = time.Now().Add(timeout - min(timeout/10, exitMargin))
	// At least the last fifth of the time is left for the store, the webhook and the engines.
	ctx, cancel := context.WithTimeout(context.Background(), timeout*4/5)
	defer cancel()
	if n.cluster != nil {
		n.cluster.Drain()
	}
	var handOver sync.WaitGroup
	if r.mailboxes != nil {
		context.AfterFunc(ctx, r.mailboxes.Abandon)
		handOver.Go(func() { r.mailboxes.HandOver(ctx) })
	}
	n.Server.Drain(ctx, timeout/2)
	handOver.Wait()
	if r.mailboxes != nil {
		r.mailboxes.HandOver(ctx) // again, for mailboxes that requests created during the drain
	}
}

func (n *Node) stop(r *running, program Program) {
	r.draining.Store(true)
	n.Server.Stop()
	n.router.Close()
	for _, cleanup := range slices.Backward(r.cleanups) {
		cleanup()
	}
	program.OnStopped()

	// The webhook and the engines get all that is left of the drain's time.
	left := time.Until(r.stopBy)
	if r.stopBy.IsZero() { // there was no drain: the gateway has failed, or never served
		left = n.cfg.DrainTimeout / 10
	}
	var closing sync.WaitGroup
	if r.webhook != nil {
		closing.Go(func() { r.webhook.Close(left) })
	}
	n.Engines.Close(left)
	closing.Wait()

	if !r.since.IsZero() {
		n.log.Info("stopped", "uptime", time.Since(r.since).Round(time.Second))
	}
}
