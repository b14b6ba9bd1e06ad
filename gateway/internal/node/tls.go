package node

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/tls"
	"io"
	"slices"

	"golang.org/x/time/rate"

	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/watched"
)

// openTLS sets n.certificate, or returns nil without TLS. Handshakes, which run off the loops, notice a change
// of the files, so open connections are never touched.
func (n *Node) openTLS(registry *metrics.Registry) (*tls.Config, error) {
	if n.cfg.TLSCert == "" {
		return nil, nil
	}
	n.certificate = &watched.File[tls.Certificate]{
		What: "TLS certificate", Flags: "--tls-cert and --tls-key", Log: n.log, Parse: parseServerKeyPair,
		Read:    func() ([]byte, error) { return readKeyPair(n.cfg.TLSCert, n.cfg.TLSKey) },
		Changed: func(pair tls.Certificate) { n.log.Info("loaded a new TLS certificate", "expires", pair.Leaf.NotAfter) },
	}
	due := rate.Sometimes{Interval: watched.Interval}
	current := func() *tls.Certificate {
		due.Do(n.certificate.Check)
		return n.certificate.Current.Load()
	}
	registry.GaugeFunc("tls_certificate_expiry_timestamp_seconds", "When the TLS certificate expires, in Unix time.",
		func() int64 { return current().Leaf.NotAfter.Unix() })
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		NextProtos:     []string{"http/1.1"},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return current(), nil },
		// By default crypto/tls starts with small records, to suit TCP's slow start. Here a flush is one send anyway.
		DynamicRecordSizingDisabled: true,
	}, n.certificate.Load()
}

// readKeyPair returns both files with a zero byte between them, which neither can hold.
func readKeyPair(certFile, keyFile string) ([]byte, error) {
	cert, badCert := textfile.PEM(certFile)
	key, badKey := textfile.PEM(keyFile)
	return slices.Concat(cert, []byte{0}, key), cmp.Or(badCert, badKey)
}

func parseKeyPair(both []byte) (tls.Certificate, error) {
	cert, key, _ := bytes.Cut(both, []byte{0})
	return tls.X509KeyPair(cert, key)
}

func parseServerKeyPair(both []byte) (tls.Certificate, error) {
	pair, err := parseKeyPair(both)
	if key, ok := pair.PrivateKey.(*ecdsa.PrivateKey); ok {
		pair.PrivateKey = handshakeSigner{key}
	}
	return pair, err
}

// handshakeSigner has crypto/ecdsa derive its nonces by RFC 6979. The default also mixes in random bytes, at a higher
// cost, against faults when one message is signed twice. What a TLS server signs has fresh random bytes of its own.
type handshakeSigner struct{ *ecdsa.PrivateKey }

func (s handshakeSigner) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return s.PrivateKey.Sign(nil, digest, opts)
}
