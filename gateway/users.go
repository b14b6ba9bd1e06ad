package gateway

import "context"

// WebhookConfig says where a back end hears of users who come and go.
type WebhookConfig struct {
	// URL gets the events, in batches.
	URL string
	// Secret signs them as the Standard Webhooks specification says. It is "whsec_" and then base64.
	Secret string
	// MaxBytes bounds the events that wait for delivery. By default it is 8 MiB.
	MaxBytes int
}

type userState struct{}

func (c WebhookConfig) check() error { return nil }

func (g *Gateway) startUsers(context.Context) error {
	if g.verifier != nil {
		g.verifier.Start()
		g.onStop(g.verifier.Close)
	}
	return nil
}

// pollingUser hears of a polling subscriber with a subject that has come or gone.
func (g *Gateway) pollingUser(subject, subscriberID string, connected bool) {}
