package login

import (
	"encoding/pem"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestTheProviderAndTheBackEndAreReachedOverTrustedHTTPSOnly(t *testing.T) {
	t.Parallel()
	key, routes := newSigner("key"), http.NewServeMux()
	routes.Handle("/keys", keySet(key.jwk()))
	routes.HandleFunc("/auth", sessions)
	server := httptest.NewUnstartedServer(routes)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)

	d := deploy(t, 1, withOrigins, func(c *gateway.Config) { c.Auth.JWKSURL, c.Auth.URL = server.URL+"/keys", server.URL+"/auth" })
	d.expectEverywhere("a token of an untrusted provider", key.token(), 503)
	d.expectEverywhere("a session of an untrusted back end", cookie("session=ann"), 503)
	if logs := d.nodes[0].Logs(); !strings.Contains(logs, "certificate") {
		t.Errorf("the log does not name the cause:\n%s", logs)
	}

	if runtime.GOOS != "linux" {
		t.Skip("only on Linux does SSL_CERT_FILE name the certificates to trust")
	}
	roots := filepath.Join(t.TempDir(), "roots.pem")
	replaceFile(t, roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	command := exec.Command(gt.Binary(t), gt.ServeArgs(t.TempDir(), "--jwt-jwks-url", server.URL+"/keys",
		"--auth-url", server.URL+"/auth", "--auth-timeout", "30s", "--allow-origin", site)...)
	command.Env = []string{"SSL_CERT_FILE=" + roots}
	g := gt.SpawnCommand(t, command)
	for _, c := range []credentials{key.token(), cookie("session=ann")} {
		if r := c.try(g.Target); r.Status != 200 {
			t.Errorf("got %+v\n%s", r, g.Logs())
		}
	}
}

func TestAStalledTLSHandshakeFreesItsCall(t *testing.T) {
	t.Parallel()
	silent := must(net.Listen("tcp", "127.0.0.1:0")) // the kernel accepts, and nobody answers
	defer silent.Close()
	d := deploy(t, 1, func(c *gateway.Config) {
		c.Auth.URL, c.Auth.Timeout, c.Auth.MaxCalls = "https://"+silent.Addr().String(), 200*time.Millisecond, 1
	})
	gt.Eventually(t, "the one call has failed twice", func() bool {
		d.expectEverywhere("a stalled handshake", credentials{token: "key-of-ann"}, 503)
		return d.metric(`signalbox_auth_calls_total{outcome="failed"}`) >= 2
	})
}
