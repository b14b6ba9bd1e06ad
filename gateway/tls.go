package gateway

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"sync"
	"time"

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
	content string
	checked time.Time
}

func newTLSConfig(certFile, keyFile string, log *slog.Logger) (*tls.Config, error) {
	if certFile == "" {
		return nil, nil
	}
	c := &certificate{certFile: certFile, keyFile: keyFile, log: log}
	if err := c.load(); err != nil {
		return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
	}
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		NextProtos:     []string{"http/1.1"},
		GetCertificate: c.get,
		// Records start small to suit slow start; a flush is one send anyway.
		DynamicRecordSizingDisabled: true,
	}, nil
}

func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.checked) >= certCheckInterval {
		before := c.pair
		if err := c.load(); err != nil {
			c.log.Warn("keeping the old TLS certificate", "cause", err)
		} else if c.pair != before {
			c.log.Info("loaded a new TLS certificate", "expires", c.pair.Leaf.NotAfter)
		}
	}
	return c.pair, nil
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
	if content := string(cert) + string(key); content != c.content || c.pair == nil {
		c.content = content // a bad pair is reported once
		pair, err := tls.X509KeyPair(cert, key)
		if err != nil {
			return err
		}
		c.pair = &pair
	}
	return nil
}
