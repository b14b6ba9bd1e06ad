package node

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/url"
	"os"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// checkNATS finds the mistakes that show without connecting.
func checkNATS(c config.NATS) error {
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
			return flagtag.Blame("--nats-creds", err)
		}
	}
	if c.CA+c.Cert+c.Key == "" {
		return nil
	}
	return natsTLS(c)(new(nats.Options)) // reads the files
}

// natsSecurity returns the credentials and the TLS of every connection to NATS.
func natsSecurity(c config.NATS) (options []nats.Option) {
	if c.Credentials != "" {
		options = append(options, nats.UserCredentials(c.Credentials))
	}
	if c.CA+c.Cert+c.Key != "" {
		options = append(options, natsTLS(c))
	}
	return options
}

// natsTLS asks for TLS, with files that are read again for each connection.
func natsTLS(c config.NATS) nats.Option {
	var roots nats.RootCAsHandler
	var identity nats.TLSCertHandler
	if c.CA != "" {
		roots = func() (*x509.CertPool, error) {
			pool, err := textfile.Roots(c.CA)
			return pool, flagtag.Blame("--nats-ca", err)
		}
	}
	if c.Cert != "" || c.Key != "" {
		identity = func() (tls.Certificate, error) {
			both, unread := readKeyPair(c.Cert, c.Key)
			pair, err := parseKeyPair(both)
			return pair, flagtag.Blame("--nats-cert and --nats-key", cmp.Or(unread, err))
		}
	}
	return nats.ClientTLSConfig(identity, roots)
}
