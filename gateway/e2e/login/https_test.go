package login

import (
	"encoding/pem"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestTheProviderTheBackEndAndTheWebhookAreReachedOverTrustedHTTPSOnly(t *testing.T) {
	eachSize(t, func(t *testing.T, size int) {
		key, hook, routes := newSigner("key"), newReceiver(t), http.NewServeMux()
		routes.Handle("/keys", keySet(key.jwk()))
		routes.HandleFunc("/auth", sessions)
		routes.HandleFunc("/hook", hook.accept)
		server := httptest.NewUnstartedServer(routes)
		server.Config.ErrorLog = log.New(io.Discard, "", 0)
		server.StartTLS()
		t.Cleanup(server.Close)
		flags := []string{
			"--jwt-jwks-url", server.URL + "/keys", "--jwt-issuer", "*", "--jwt-audience", "*", "--jwt-secret", secret, "--allow-origin", site,
			"--auth-url", server.URL + "/auth", "--auth-timeout", gt.Patience.String(),
			"--webhook-url", server.URL + "/hook", "--webhook-secret", webhookSecret,
		}

		d := spawn(t, size, nil, flags...)
		d.expectEverywhere("a token of an untrusted provider", key.token(), 503)
		d.expectEverywhere("a session of an untrusted back end", cookie("session=ann"), 503)
		for _, p := range d.processes {
			visit(p.Target, "ann")
			for _, flag := range []string{"--jwt-jwks-url", "--auth-url", "--webhook-url"} {
				cause := regexp.MustCompile(flag + `.* cause=.*certificate`)
				gt.Eventually(t, "the log names the cause for "+flag, func() bool { return cause.MatchString(p.Logs()) })
			}
			p.Kill()
		}

		if runtime.GOOS != "linux" {
			t.Skip("only on Linux does SSL_CERT_FILE name the certificates to trust")
		}
		roots := filepath.Join(t.TempDir(), "roots.pem")
		replaceFile(t, roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
		d = spawn(t, size, []string{"SSL_CERT_FILE=" + roots}, flags...)
		d.expectEverywhere("a token of the provider", key.token(), 200)
		d.expectEverywhere("a session", cookie("session=ann"), 200)
		for _, g := range d.targets() {
			visit(g, "bob")
		}
		if events, _ := hook.await(2 * size); slices.ContainsFunc(events, func(e event) bool { return e.User != "bob" }) {
			t.Errorf("the receiver got events while it was not trusted: %+v", events)
		}
	})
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
