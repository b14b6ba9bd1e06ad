package auth

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/codec/textfile"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// fileCheckInterval is the time between two looks at a key file.
const fileCheckInterval = time.Second

// keyFile follows a file of keys. It keeps the last good ones while the file is unusable.
type keyFile struct {
	flag, path string
	read       func(path string) ([]byte, error)
	parse      func(content []byte, log *slog.Logger) ([]key, error)
	log        *slog.Logger

	keys atomic.Pointer[[]key]

	mu      sync.Mutex // held for a whole load
	content []byte     // what keys came from
}

func (f *keyFile) load() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	content, err := f.read(f.path)
	if err == nil && f.content != nil && bytes.Equal(content, f.content) {
		return nil
	}
	var keys []key
	if err == nil {
		keys, err = f.parse(content, f.log)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", f.flag, err)
	}
	if f.content != nil {
		f.log.Info("loaded new keys for tokens", "file", f.path, "keys", len(keys))
	}
	f.content = content
	f.keys.Store(&keys)
	return nil
}

// watch loads the file whenever it changes, until ctx ends. It compares contents, which also
// notices a link that now leads elsewhere, as in a Kubernetes secret.
func (f *keyFile) watch(ctx context.Context) {
	for failing := false; wait.Sleep(ctx, fileCheckInterval); {
		err := f.load()
		if err != nil && !failing {
			f.log.Warn("keeping the old keys for tokens", "cause", err)
		}
		failing = err != nil
	}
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
	return secretKey([]byte(secret))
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
