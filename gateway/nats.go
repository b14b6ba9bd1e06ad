package gateway

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// NATSConfig says how to reach an external NATS server or cluster.
type NATSConfig struct {
	// URL is one or more, separated by commas, with a user and password or a
	// token if needed; tls:// asks for TLS. Empty means the embedded server.
	URL string
	// Prefix starts every subject and stream name, so deployments can share a NATS.
	Prefix string
	// Domain is the JetStream domain that holds the store, if it is not that of the server connected to.
	Domain string
	// Credentials is a .creds file.
	Credentials string
	// CA verifies the server; Cert and Key identify this node. All are PEM files.
	CA, Cert, Key string
}

// check finds the mistakes that show without connecting.
func (c NATSConfig) check() error {
	if err := store.CheckNames(c.Prefix, c.Domain); err != nil || c.URL == "" {
		return err
	}
	for address := range strings.SplitSeq(c.URL, ",") {
		address = strings.TrimSpace(address)
		if !strings.Contains(address, "://") {
			address = "nats://" + address
		}
		parsed, err := url.Parse(address)
		if err != nil {
			return errors.New("--nats-url is not a URL") // the error would quote it, password and all
		}
		if _, err := strconv.ParseUint(parsed.Port(), 10, 16); errors.Is(err, strconv.ErrRange) {
			return errors.New("--nats-url has a port above 65535")
		}
	}
	if c.Credentials != "" {
		if _, err := os.ReadFile(c.Credentials); err != nil {
			return fmt.Errorf("--nats-creds: %w", err)
		}
	}
	if c.usesTLS() {
		return c.secure()(new(nats.Options)) // reads the files
	}
	return nil
}

func (c NATSConfig) usesTLS() bool { return c.CA != "" || c.Cert != "" || c.Key != "" }

// secure asks for TLS, with files that are read again for each connection.
func (c NATSConfig) secure() nats.Option {
	var roots nats.RootCAsHandler
	var identity nats.TLSCertHandler
	if c.CA != "" {
		roots = func() (pool *x509.CertPool, err error) {
			pool, err = textfile.Roots(c.CA)
			if err != nil {
				err = fmt.Errorf("--nats-ca: %w", err)
			}
			return pool, err
		}
	}
	if c.Cert != "" || c.Key != "" {
		identity = func() (pair tls.Certificate, err error) {
			pair, err = textfile.KeyPair(c.Cert, c.Key)
			if err != nil {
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
	if c.usesTLS() {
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
