package interop

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestMain(m *testing.M) { gatewaytest.Main(m) }

// stage is what a scenario is told.
type stage struct {
	Chromium string   `json:"chromium"`
	Gateway  string   `json:"gateway"`
	Admins   []string `json:"admins"`
	// Site is the origin of a page that is not the gateway's.
	Site string `json:"site,omitempty"`
	// TrustedKey is the hash of the one TLS key that Chromium accepts.
	TrustedKey string `json:"trustedKey,omitempty"`
	Token      string `json:"token,omitempty"`
	Password   string `json:"password,omitempty"`
}

func stageOf(g *gatewaytest.Target) stage {
	s := stage{Gateway: "http://" + g.Addr}
	for _, admin := range g.Admins {
		s.Admins = append(s.Admins, "http://"+admin)
	}
	return s
}

// startSecure starts a gateway with TLS, and returns a stage whose browser trusts it.
func startSecure(t *testing.T, options ...gatewaytest.Option) stage {
	t.Helper()
	files := gatewaytest.Certificate(t)
	pair, err := tls.LoadX509KeyPair(files.CertFile, files.KeyFile)
	if err != nil {
		t.Fatal(err)
	}
	g := gatewaytest.Start(t, append(options, func(c *gateway.Config) { c.TLSCert, c.TLSKey = files.CertFile, files.KeyFile })...)
	hash := sha256.Sum256(pair.Leaf.RawSubjectPublicKeyInfo)
	s := stageOf(g.Target)
	s.Gateway, s.TrustedKey = "https://"+g.Addr, base64.StdEncoding.EncodeToString(hash[:])
	return s
}

// needBrowser returns the path of Chromium, if all that drives it is installed.
func needBrowser(t *testing.T) string {
	t.Helper()
	if _, err := exec.LookPath("node"); err != nil {
		gatewaytest.Missing(t, "node", "apt-get install nodejs npm")
	}
	if _, err := os.Stat("node_modules/playwright-core"); err != nil {
		gatewaytest.Missing(t, "playwright-core", "npm ci --prefix gateway/e2e/interop")
	}
	return gatewaytest.Tool(t, "chromium")
}

// play runs the function that scenarios/FILE.js exports under name.
func play(t *testing.T, file, name string, s stage) {
	t.Helper()
	s.Chromium = needBrowser(t)
	// Go's test cache knows only of the files that this process opens.
	if _, err := os.ReadDir("scenarios"); err != nil {
		t.Fatal(err)
	}
	arguments, err := json.Marshal(s)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 4*gatewaytest.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, "node", "scenarios/play.js", file, name, string(arguments))
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGINT) } // so that it closes the browser
	cmd.WaitDelay = gatewaytest.Patience
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
