package gatewaytest

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"testing"

	"github.com/signalbox-gateway/signalbox/loadtest/rig"
)

// KeyPair is a self-signed certificate for loopback, good for servers and clients.
type KeyPair struct {
	CertFile, KeyFile string
	// Roots trusts it.
	Roots *x509.CertPool
}

// Certificate makes a new key pair.
func Certificate(t testing.TB) KeyPair {
	t.Helper()
	dir := t.TempDir()
	pair := KeyPair{filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem"), x509.NewCertPool()}
	check(t, rig.WriteCertificate(pair.CertFile, pair.KeyFile))
	cert, err := os.ReadFile(pair.CertFile)
	check(t, err)
	pair.Roots.AppendCertsFromPEM(cert)
	return pair
}
