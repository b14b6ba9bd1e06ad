package gateway

import (
	"context"

	"github.com/nats-io/nats.go"
)

// startTopics wires the protocols that share the topic space, and joins the cluster.
func (g *Gateway) startTopics(ctx context.Context) error {
	g.routeSockets()
	g.routeEvents()

	// Other nodes may ask for a mailbox as soon as this one has joined, and only
	// afterwards can it tell which mailboxes have no owner.
	if err := g.routePolling(ctx); err != nil {
		return err
	}
	if err := g.joinCluster(ctx); err != nil || g.mailboxes == nil {
		return err
	}
	g.onStop(g.mailboxes.Close)
	return g.mailboxes.Start(ctx)
}

// joinCluster gives the cluster a NATS connection of its own, so that the store's traffic and the
// topics' do not wait for each other.
func (g *Gateway) joinCluster(ctx context.Context) error {
	if g.cluster == nil {
		return nil
	}
	g.cluster.Isolated = func() bool { return g.storage.monitor.Err() != nil }
	dial := func(options ...nats.Option) (*nats.Conn, error) { return g.dialNATS("cluster", options...) }
	if err := g.cluster.Connect(ctx, dial); err != nil {
		return err
	}
	g.onStop(g.cluster.Close)
	return g.cluster.Start(ctx, g.storage.meta)
}
