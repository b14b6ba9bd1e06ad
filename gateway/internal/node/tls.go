package node

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/codec/textfile"
)

// certCheckInterval is the least time between two looks at the files.
const certCheckInterval = time.Second

// certificate follows a key pair on disk. Handshakes, which run off the loops,
// notice a change, so open connections are never touched.
type certificate struct {
	certFile, keyFile string
	log               *slog.Logger

	mu      sync.Mutex
	pair    *tls.Certificate
	content string // of the files that pair is from
	warned  string // the last failure that was logged, so that it is logged once
	checked time.Time
}

// newCertificate returns nil without TLS. The methods that the gateway calls accept nil.
func newCertificate(certFile, keyFile string, log *slog.Logger) (*certificate, error) {
	if certFile == "" {
		return nil, nil
	}
	c := &certificate{certFile: certFile, keyFile: keyFile, log: log}
	return c, flagtag.Blame("--tls-cert and --tls-key", c.load())
}

func (c *certificate) tlsConfig() *tls.Config {
	if c == nil {
		return nil
	}
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		NextProtos:     []string{"http/1.1"},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.current(), nil },
		// By default crypto/tls starts with small records, to suit TCP's slow start. Here a flush is one send anyway.
		DynamicRecordSizingDisabled: true,
	}
}

// current returns the key pair, after a look at the files if one is due.
func (c *certificate) current() *tls.Certificate {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.checked) >= certCheckInterval {
		switch err := c.load(); {
		case err == nil:
			c.warned = ""
		case err.Error() != c.warned:
			c.warned = err.Error()
			c.log.Warn("keeping the old TLS certificate", "cause", err)
		}
	}
	return c.pair
}

func (c *certificate) reload() error {
	if c == nil {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.load(); err != nil {
		return fmt.Errorf("keeping the old TLS certificate: %w", err)
	}
	return nil
}

func (c *certificate) load() error {
	c.checked = time.Now()
	cert, err := textfile.PEM(c.certFile)
	if err != nil {
		return err
	}
	key, err := textfile.PEM(c.keyFile)
	if err != nil {
		return err
	}
	content := string(cert) + string(key)
	if content == c.content && c.pair != nil {
		return nil
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return err
	}
	if c.pair != nil {
		c.log.Info("loaded a new TLS certificate", "expires", pair.Leaf.NotAfter)
	}
	c.pair, c.content = &pair, content
	return nil
}
