package gateway_test

import (
	"crypto/tls"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"
	"golang.org/x/text/encoding/unicode"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func sure[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func written(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// guardedNATS starts a server that wants a client certificate and a user's credentials.
func guardedNATS(t *testing.T, pair gt.KeyPair) (url, credentials string) {
	t.Helper()
	operator, accounts := sure(nkeys.CreateOperator()), new(server.MemAccResolver)
	newAccount := func(storage int64) nkeys.KeyPair {
		key := sure(nkeys.CreateAccount())
		claims := jwt.NewAccountClaims(sure(key.PublicKey()))
		claims.Limits.DiskStorage = storage
		if err := accounts.Store(claims.Subject, sure(claims.Encode(operator))); err != nil {
			t.Fatal(err)
		}
		return key
	}
	system, account, user := newAccount(0), newAccount(jwt.NoLimit), sure(nkeys.CreateUser())
	token := sure(jwt.NewUserClaims(sure(user.PublicKey())).Encode(account))

	s := sure(server.NewServer(&server.Options{
		Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true, JetStream: true, StoreDir: t.TempDir(),
		TrustedKeys: []string{sure(operator.PublicKey())}, AccountResolver: accounts, SystemAccount: sure(system.PublicKey()),
		TLSVerify: true, TLSTimeout: gt.Patience.Seconds(), AuthTimeout: gt.Patience.Seconds(),
		TLSConfig: &tls.Config{
			Certificates: []tls.Certificate{sure(tls.LoadX509KeyPair(pair.CertFile, pair.KeyFile))},
			ClientCAs:    pair.Roots, ClientAuth: tls.RequireAndVerifyClientCert,
		},
	}))
	s.Start()
	t.Cleanup(func() { s.Shutdown(); s.WaitForShutdown() })
	if !s.ReadyForConnections(gt.Patience) {
		t.Fatal("NATS did not start")
	}
	return s.ClientURL(), written(t, sure(jwt.FormatUserConfig(token, sure(user.Seed()))))
}

func TestNodesReachNATSWithCredentialsAndCertificates(t *testing.T) {
	pair := gt.Certificate(t)
	url, credentials := guardedNATS(t, pair)
	inUTF16 := func(path string) string {
		return written(t, sure(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(sure(os.ReadFile(path)))))
	}
	good := gateway.NATSConfig{URL: url, Credentials: credentials, CA: inUTF16(pair.CertFile), Cert: inUTF16(pair.CertFile), Key: inUTF16(pair.KeyFile)}
	join := func(cfg *gateway.Config) { cfg.NATS = good }
	a, b := gt.Start(t, join), gt.Start(t, join)
	if r := a.Do("PUT", "/icepeak/x", "1"); r.Status != http.StatusAccepted {
		t.Fatalf("PUT: %+v", r)
	}
	if r := b.Do("GET", "/icepeak/x", ""); r.Body != "1" {
		t.Errorf("GET: %+v", r)
	}

	for want, spoil := range map[string]func(*gateway.NATSConfig){
		"Authorization Violation":    func(c *gateway.NATSConfig) { c.Credentials = "" },
		"unknown authority":          func(c *gateway.NATSConfig) { c.CA = gt.Certificate(t).CertFile },
		"--nats-ca":                  func(c *gateway.NATSConfig) { c.CA = pair.KeyFile },
		"--nats-cert and --nats-key": func(c *gateway.NATSConfig) { c.Key = gt.Certificate(t).KeyFile },
	} {
		cfg := a.Config
		spoil(&cfg.NATS)
		g, err := gateway.New(cfg) // it refuses bad files, and Run what only the server can judge
		if err == nil {
			err = g.Run(t.Context())
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q: %v", want, err)
		}
	}
}
