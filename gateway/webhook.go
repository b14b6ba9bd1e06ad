package gateway

import (
	"cmp"
	"errors"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth/outbound"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth/webhook"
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
	o.URL, err = outbound.Parse("--webhook-url", c.URL)
	if err == nil {
		o.Secrets, err = webhook.ParseSecrets(c.Secret)
	}
	return o, err
}

func (g *Gateway) startWebhook(node string) *webhook.Sender {
	if g.verifier == nil {
		g.log.Warn("--webhook-url hears of no connections while authorisation is off, as no client has a subject")
	}
	options, _ := g.cfg.Webhook.options() // New has checked them
	options.Node, options.Log, options.Metrics = node, g.log, g.server.Metrics
	options.Users = g.server.Limits.Users
	g.server.Limits.Show("max-webhook-bytes", options.MaxBytes)
	return webhook.Start(options)
}

// hurryWebhook has the webhook repeat promptly what its receiver has not taken, as the node is stopping.
func (g *Gateway) hurryWebhook() {
	if g.users != nil && g.users.Webhook != nil {
		g.users.Webhook.Hurry()
	}
}

// closeWebhook delivers the waiting events, and drops those that are left after the given time.
func (g *Gateway) closeWebhook(within time.Duration) {
	if g.users != nil && g.users.Webhook != nil {
		g.users.Webhook.Close(within)
	}
}
