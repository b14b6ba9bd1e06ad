package node

import (
	"cmp"
	"context"
	"crypto/rand"
	"os"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/users"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
)

// startUsers starts the webhook, the keys, the revocations and the routes about users.
func (n *Node) startUsers(ctx context.Context) error {
	revoked := &revokedUsers{node: n}
	n.users = users.New(users.Options{
		Server: n.Server, Node: n.name, Verifier: n.verifier, Cluster: n.cluster,
		Webhook: n.webhook, Revocations: revoked.get, Mailboxes: n.awaitMailboxes,
	})
	n.onStop(revoked.close)
	n.onStop(n.users.Close)
	for path, serve := range n.users.Routes() {
		n.api.Handle(path, serve)
	}
	if n.webhook != nil {
		if n.verifier == nil {
			n.log.Warn("--webhook-url hears of no connections while authorisation is off, as no client has a subject")
		}
		_ = n.limit(&n.cfg.Webhook.MaxBytes) // for the metrics; the sender enforces it
		n.Hub.OnPresence = n.users.Presence
		n.webhook.Start()
	}
	if n.verifier == nil {
		return nil
	}
	revoked.maxUsers = n.limit(&n.cfg.Auth.MaxRevocations)
	n.verifier.Start()
	n.onStop(n.verifier.Close)
	return revoked.start(ctx)
}

// runName tells this run of the gateway from every other, also on the same host.
func runName() string {
	host, _ := os.Hostname()
	return cmp.Or(host, "node") + "-" + strings.ToLower(rand.Text()[:8])
}

// awaitMailboxes returns n.mailboxes once the node is ready. Another node's command can arrive before that.
func (n *Node) awaitMailboxes(ctx context.Context) *polling.Registry {
	select {
	case <-n.Ready:
		return n.mailboxes
	case <-ctx.Done():
		return nil
	}
}
