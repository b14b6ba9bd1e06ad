package textfile

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"regexp"
)

var (
	errNoBlock       = errors.New(`the file holds no PEM block, from "-----BEGIN" to "-----END"`)
	errNoCertificate = errors.New("the file holds no PEM certificate")
)

// unendedBlock matches a block's last line and the start of a file that was joined to it with no line break.
var unendedBlock = regexp.MustCompile(`(-----END [^\n-]+-----)[ \t]*(\S)`)

// PEM is Read for a file that must hold at least one PEM block.
func PEM(path string) ([]byte, error) {
	data, err := Read(path)
	if err != nil {
		return nil, err
	}
	data = []byte(unendedBlock.ReplaceAllString(plainLines(string(data)), "$1\n$2"))
	if block, _ := pem.Decode(data); block == nil {
		return nil, unusable(path, errNoBlock)
	}
	return data, nil
}

// Roots reads the certificates to trust.
func Roots(path string) (*x509.CertPool, error) {
	data, err := PEM(path)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(data) {
		return nil, unusable(path, errNoCertificate)
	}
	return roots, nil
}
