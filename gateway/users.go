package gateway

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
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
)

// WebhookConfig says where a back end hears of users who come and go.
type WebhookConfig struct {
	// URL gets the events, in batches.
	URL string
	// Secret signs them as the Standard Webhooks specification says. It is "whsec_" and
	// then base64. Several secrets are separated by spaces.
	Secret string
	// MaxBytes bounds the events that wait for delivery. By default it is 8 MiB.
	MaxBytes int
}

func (c WebhookConfig) check() error {
	if c.URL == "" && c.Secret != "" {
		return errors.New("--webhook-secret needs --webhook-url")
	}
	if err := notNegative("--max-webhook-bytes", c.MaxBytes); err != nil || c.URL == "" {
		return err
	}
	_, err := c.options()
	return err
}

func (c WebhookConfig) options() (o webhook.Options, err error) {
	o = webhook.Options{MaxBytes: cmp.Or(c.MaxBytes, 8<<20), Timeout: 15 * time.Second, RetryFor: 10 * time.Minute}
	if o.URL, err = outbound.Parse("--webhook-url", c.URL); err == nil {
		o.Secrets, err = webhook.ParseSecrets(c.Secret)
	}
	return o, err
}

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

func (g *Gateway) startWebhook(node string) *webhook.Sender {
	if g.verifier == nil {
		g.log.Warn("--webhook-url hears of no connections while authorisation is off, as no client has a subject")
	}
	options, _ := g.cfg.Webhook.options() // New has checked them
	options.Node, options.Log, options.Metrics = node, g.log, g.server.Metrics
	g.server.Limits.Show("max-webhook-bytes", options.MaxBytes)
	sender := webhook.Start(options)
	g.onStop(func() { sender.Close(g.cfg.DrainTimeout / 10) })
	return sender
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
