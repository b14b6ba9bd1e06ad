package node

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Run serves until ctx ends, and then drains. It may be called once. It calls onStopped when
// the sockets and the store have closed, before the engines get their last publications.
func (n *Node) Run(ctx context.Context, onStopped func()) error {
	var stopBy time.Time // the end of the drain, once that has begun
	defer func() { n.stop(stopBy, onStopped) }()
	if err := n.start(ctx); err != nil {
		if ctx.Err() != nil {
			return nil // asked to stop while starting
		}
		return err
	}
	n.since = time.Now()
	n.logStart()
	close(n.Ready)
	select {
	case <-n.Server.Done():
		return loop.ErrStopped
	case <-ctx.Done():
		stopBy = n.drain()
		return nil
	}
}

// start is the whole start-up, in its order.
func (n *Node) start(ctx context.Context) error {
	const always = true
	serves, stores := n.cfg.Serves, n.needsStore()
	for _, step := range []struct {
		needed bool
		run    func(context.Context) error
	}{
		{always, n.listen}, // first, so that a port in use leaves nothing on disk
		{always, n.awaitDependencies},
		{stores, n.startStore},

		// Other nodes may send a command about a user, or ask for a mailbox, as soon as this one has joined.
		{always, n.startUsers},
		{always, n.startKeys},
		{always, n.routeTopics},
		{serves(protocolPolling), n.routePolling},
		{stores, n.holdTopics},
		{n.cluster != nil, n.joinCluster},
		{stores, n.agreeOnRules},                    // only a node that has joined can tell which others have gone
		{serves(protocolPolling), n.startMailboxes}, // only a node that has joined can tell which have no owner
		{stores, n.startRecorder},                   // after the other nodes' rules are known

		{serves(protocolIcepeak), n.startIcepeak},
		{serves(protocolSeed), n.startSeed},
	} {
		if !step.needed {
			continue
		}
		if err := step.run(ctx); err != nil {
			return err
		}
	}
	n.routeAdmin()
	n.routes.waiting.Store(nil)
	return n.startLoops()
}

// onStop registers fn to run after the sockets have closed. The functions run in reverse order of registration.
func (n *Node) onStop(fn func()) { n.cleanups = append(n.cleanups, fn) }

func (n *Node) logStart() {
	var addresses []string
	for _, l := range n.Listeners {
		addresses = append(addresses, strings.TrimPrefix(l.Protocol+"="+l.Addr, "="))
	}
	n.log.Info("started", "version", n.version, "listen", strings.Join(addresses, ","), "tls", n.cfg.TLSCert != "",
		"store", n.storeSummary(), "send_path", n.Server.SendPath, "loops", n.cfg.Loops,
		"max_connections", n.cfg.Limits.Connections, "authorisation", n.authSummary())
}

// exitMargin is the end of DrainTimeout that is kept for saying what was not delivered.
const exitMargin = 500 * time.Millisecond

// drain sends the clients away, and returns the time by which the node must have stopped.
func (n *Node) drain() (stopBy time.Time) {
	delay, timeout := n.cfg.DrainDelay, n.cfg.DrainTimeout
	n.draining.Store(true)
	n.Recorder.Leave()
	if n.webhook != nil {
		n.webhook.Hurry()
	}
	n.log.Info("draining", "delay", delay, "timeout", timeout)
	time.Sleep(delay)
	stopBy = time.Now().Add(timeout - min(timeout/10, exitMargin))
	// At least the last fifth of the time is left for the store, the webhook and the engines.
	ctx, cancel := context.WithTimeout(context.Background(), timeout*4/5)
	defer cancel()
	if n.cluster != nil {
		n.cluster.Drain()
	}
	var handOver sync.WaitGroup
	handOver.Go(func() { n.Recorder.AwaitHandOver(ctx) })
	if n.mailboxes != nil {
		context.AfterFunc(ctx, n.mailboxes.Abandon)
		handOver.Go(func() { n.mailboxes.HandOver(ctx) })
	}
	n.Server.Drain(ctx, timeout/2)
	handOver.Wait()
	if n.mailboxes != nil {
		n.mailboxes.HandOver(ctx) // again, for mailboxes that requests created during the drain
	}
	return stopBy
}

func (n *Node) stop(stopBy time.Time, onStopped func()) {
	n.draining.Store(true)
	n.Server.Stop()
	n.router.Close()
	for _, cleanup := range slices.Backward(n.cleanups) {
		cleanup()
	}
	onStopped()

	// The webhook and the engines get all that is left of the drain's time.
	left := time.Until(stopBy)
	if stopBy.IsZero() { // there was no drain: the gateway has failed, or never served
		left = n.cfg.DrainTimeout / 10
	}
	var closing sync.WaitGroup
	if n.webhook != nil {
		closing.Go(func() { n.webhook.Close(left) })
	}
	n.Engines.Close(left)
	closing.Wait()

	if !n.since.IsZero() {
		n.log.Info("stopped", "uptime", time.Since(n.since).Round(time.Second))
	}
}
