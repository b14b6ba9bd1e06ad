package node

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"os"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/admin/users"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth/outbound"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth/webhook"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
)

// startUsers starts the webhook, the keys, the revocations and the routes about users.
func (n *Node) startUsers(ctx context.Context) error {
	n.webhook = n.startWebhook()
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
		n.Hub.OnPresence = n.users.Presence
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

func webhookOptions(c config.Webhook) (o webhook.Options, err error) {
	if c.URL == "" {
		if c.Secret != "" {
			err = errors.New("--webhook-secret needs --webhook-url")
		}
		return o, err
	}
	o = webhook.Options{MaxBytes: c.MaxBytes, Timeout: 15 * time.Second, RetryFor: 10 * time.Minute}
	o.URL, err = outbound.Parse("--webhook-url", c.URL)
	if err == nil {
		o.Secrets, err = webhook.ParseSecrets(c.Secret)
	}
	return o, err
}

// startWebhook returns nil without --webhook-url.
func (n *Node) startWebhook() *webhook.Sender {
	if n.cfg.Webhook.URL == "" {
		return nil
	}
	if n.verifier == nil {
		n.log.Warn("--webhook-url hears of no connections while authorisation is off, as no client has a subject")
	}
	_ = n.limit(&n.cfg.Webhook.MaxBytes)        // for the metrics; the sender enforces it
	options, _ := webhookOptions(n.cfg.Webhook) // New has checked them
	options.Node, options.Log, options.Metrics, options.Users = n.name, n.log, n.Server.Metrics, n.Server.Limits.Users
	return webhook.Start(options)
}
