package auth

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/gateway/internal/watched"
)

// openKeyFile sets v.file.
func (v *Verifier) openKeyFile(flag, path string, read func(string) ([]byte, error), parse func([]byte, *slog.Logger) ([]key, error)) error {
	log := v.options.Log
	v.file = &watched.File[[]key]{
		What: "keys for tokens", Flags: flag, Log: log,
		Read:    func() ([]byte, error) { return read(path) },
		Parse:   func(content []byte) ([]key, error) { return parse(content, log) },
		Changed: func(keys []key) { log.Info("loaded new keys for tokens", "file", path, "keys", len(keys)) },
	}
	return v.file.Load()
}

func parseSecrets(content []byte, log *slog.Logger) (keys []key, err error) {
	secrets, err := textfile.Secrets(content)
	for _, secret := range secrets {
		keys = append(keys, checkedSecret("--jwt-secret-file", secret, log))
	}
	return keys, err
}

func checkedSecret(flag, secret string, log *slog.Logger) key {
	if len(secret) < textfile.MinSecretBytes {
		log.Warn("a secret this short can be guessed from any token; make one with `openssl rand -hex 32`",
			"flag", flag, "bytes", len(secret), "recommended", textfile.MinSecretBytes)
	}
	return key{material: []byte(secret), algorithms: []string{"HS256", "HS384", "HS512"}}
}

// parsePEM returns every key in a file. If there is one, it only warns of blocks that hold none.
func parsePEM(file []byte, log *slog.Logger) (keys []key, err error) {
	var problems []error
	var issuer []byte // of the certificate before
	blocks := 0
	for block, rest := pem.Decode(file); block != nil; block, rest = pem.Decode(rest) {
		blocks++
		material, certificate, err := decodeBlock(block)
		if certificate != nil {
			// In a chain only the first key signs tokens. The others belong to certificate authorities.
			signsPrevious := bytes.Equal(certificate.RawSubject, issuer)
			issuer = certificate.RawIssuer
			if bytes.Equal(issuer, certificate.RawSubject) {
				issuer = nil
			}
			if signsPrevious {
				continue
			}
		}
		var k key
		if err == nil {
			k, err = publicKey(material)
		}
		if err != nil {
			problems = append(problems, fmt.Errorf("block %d: %w", blocks, err))
		} else {
			keys = append(keys, k)
		}
	}
	if bytes.Count(file, []byte("-----BEGIN")) > blocks {
		problems = append(problems, errors.New("a block is damaged or cut short"))
	}
	if len(keys) == 0 {
		return nil, cmp.Or(problems...)
	}
	for _, problem := range problems {
		log.Warn("ignoring a part of --jwt-public-key", "cause", problem)
	}
	return keys, nil
}

func decodeBlock(block *pem.Block) (material jwt.VerificationKey, certificate *x509.Certificate, err error) {
	switch block.Type {
	case "PUBLIC KEY":
		material, err = x509.ParsePKIXPublicKey(block.Bytes)
	case "RSA PUBLIC KEY":
		material, err = x509.ParsePKCS1PublicKey(block.Bytes)
	case "CERTIFICATE":
		certificate, err = x509.ParseCertificate(block.Bytes)
		if err == nil {
			material = certificate.PublicKey
		}
	default:
		err = fmt.Errorf("found %s, not a public key (`openssl pkey -pubout` derives one from a private key)", block.Type)
	}
	return material, certificate, err
}
