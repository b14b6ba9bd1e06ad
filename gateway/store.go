package gateway

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// storeTimeout bounds one call on the store that nothing else bounds.
const storeTimeout = 30 * time.Second

func (g *Gateway) startStore(ctx context.Context) error {
	cfg := &g.cfg
	if cfg.NATS.URL == "" && !cfg.serves(protocolPolling) && !cfg.serves(protocolIcepeak) && !cfg.serves(protocolSeed) {
		return nil
	}
	s, closeStore, err := cfg.openStore(ctx)
	if err != nil {
		return err
	}
	g.store = s
	g.onStop(closeStore)

	draw := func() (uint64, error) {
		ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
		defer cancel()
		return s.NextNodeID(ctx)
	}
	first, err := draw()
	if g.hub.IDs.Use(first, draw); g.cluster != nil {
		g.cluster.SetID(first)
	}
	return err
}

// openStore opens the embedded or the external store of a Config with its defaults.
func (c *Config) openStore(ctx context.Context) (s *store.Store, closeStore func(), err error) {
	options, err := c.storeOptions()
	if err != nil {
		return nil, nil, err
	}
	if s, err = store.Open(ctx, options); err != nil {
		options.Conn.Close() // fine on nil
		return nil, nil, err
	}
	return s, func() { s.Close(); options.Conn.Close() }, nil
}

// secure asks for TLS, with files that are read again for each connection.
func (c NATSConfig) secure() nats.Option {
	var roots nats.RootCAsHandler
	var identity nats.TLSCertHandler
	if c.CA != "" {
		roots = func() (pool *x509.CertPool, err error) {
			if pool, err = textfile.Roots(c.CA); err != nil {
				err = fmt.Errorf("--nats-ca: %w", err)
			}
			return pool, err
		}
	}
	if c.Cert != "" || c.Key != "" {
		identity = func() (pair tls.Certificate, err error) {
			if pair, err = textfile.KeyPair(c.Cert, c.Key); err != nil {
				err = fmt.Errorf("--nats-cert and --nats-key: %w", err)
			}
			return pair, err
		}
	}
	return nats.ClientTLSConfig(identity, roots)
}

// dial returns a connection that reconnects for ever. It buffers nothing
// meanwhile, so callers learn at once that NATS is away.
func (c NATSConfig) dial(role string, extra ...nats.Option) (*nats.Conn, error) {
	options := append([]nats.Option{
		nats.Name("signalbox " + role),
		nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(), nats.ReconnectBufSize(-1),
		nats.ReconnectWait(250 * time.Millisecond), nats.ReconnectJitter(100*time.Millisecond, 250*time.Millisecond),
		nats.PingInterval(2 * time.Second), nats.MaxPingsOutstanding(2), nats.FlusherTimeout(5 * time.Second),
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}), // the default prints to standard error
	}, extra...)
	if c.Credentials != "" {
		options = append(options, nats.UserCredentials(c.Credentials))
	}
	if c.CA != "" || c.Cert != "" || c.Key != "" {
		options = append(options, c.secure())
	}
	conn, err := nats.Connect(c.URL, options...)
	if bad := (*url.Error)(nil); errors.As(err, &bad) {
		err = errors.New("it is not a URL") // the error would quote it, password and all
	}
	if err != nil {
		return nil, fmt.Errorf("cannot connect to --nats-url: %w", err)
	}
	return conn, nil
}
