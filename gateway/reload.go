package gateway

import "errors"

// Reload reads the TLS certificate and the token keys from their files again.
// Connections stay open. What cannot be read keeps its old value, and is named
// in the error. `signalbox serve` calls Reload on SIGHUP.
func (g *Gateway) Reload() error {
	return errors.Join(g.certificate.reload(), g.verifier.Reload())
}
