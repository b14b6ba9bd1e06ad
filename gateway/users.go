package gateway

import (
	"cmp"
	"context"
	"crypto/rand"
	"os"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/users"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
)

// startUsers wires keys, revocations, the webhook and the routes about users. It comes before the node joins its cluster.
func (g *Gateway) startUsers(ctx context.Context) error {
	options := users.Options{Server: g.server, Node: runName(), Verifier: g.verifier, Cluster: g.cluster, Mailboxes: g.awaitMailboxes}
	if g.cfg.Webhook.URL != "" {
		options.Webhook = g.startWebhook(options.Node)
	}
	revoked := g.newRevocations()
	options.Revocations = revoked.get
	service := users.New(options)
	g.users, revoked.onRevoked = service, service.Evict
	g.onStop(revoked.close)
	g.onStop(service.Close)
	for path, serve := range service.Routes() {
		g.api.Handle(path, serve)
	}
	if options.Webhook != nil {
		g.hub.OnPresence = service.Presence
	}
	if g.verifier == nil {
		return nil
	}
	g.verifier.Start()
	g.onStop(g.verifier.Close)
	return revoked.start(ctx)
}

// runName tells this run of the gateway from every other, also on the same host.
func runName() string {
	host, _ := os.Hostname()
	return cmp.Or(host, "node") + "-" + strings.ToLower(rand.Text()[:8])
}

// awaitMailboxes returns g.mailboxes once the gateway is ready. Another node's command can arrive before that.
func (g *Gateway) awaitMailboxes(ctx context.Context) *polling.Registry {
	select {
	case <-g.ready:
		return g.mailboxes
	case <-ctx.Done():
		return nil
	}
}
