package monitor

import (
	"context"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// Dialer makes a connection to one of the NATS servers.
type Dialer func(role string, options ...nats.Option) (*nats.Conn, error)

// Dial gives way to store.Options.URL.
func (*Monitor) Dial(dial Dialer, _, role string, options ...nats.Option) (*nats.Conn, error) {
	return dial(role, options...)
}

// Err gives way to store.Store.Isolated.
func (*Monitor) Err() error { return nil }

// Close has nothing to stop.
func (*Monitor) Close() {}

// Probe gives way to store.Options.Probe.
func Probe(ctx context.Context, conn *nats.Conn, subject string) error {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_, err := conn.RequestWithContext(ctx, subject, nil)
	return store.Classify(err)
}
