package interop

import (
	"context"
	"os"
	"os/exec"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestKoshareRoutersClientWorksAtThePathAndOnItsOwnListener(t *testing.T) {
	if _, err := os.Stat("koshare/node_modules/@yume-chan/koshare-router-client"); err != nil {
		gatewaytest.Missing(t, "Koshare Router's client", "npm ci --prefix gateway/e2e/interop/koshare")
	}
	if _, err := os.ReadFile("koshare/client.js"); err != nil { // for Go's test cache
		t.Fatal(err)
	}
	for listen, path := range map[string]string{"127.0.0.1:0": "/koshare", "koshare=127.0.0.1:0": "/any/path"} {
		g := gatewaytest.Start(t, func(c *gateway.Config) { c.Listen, c.Protocols = []string{listen}, []string{"peers"} })
		ctx, cancel := context.WithTimeout(t.Context(), 2*gatewaytest.Patience)
		out, err := exec.CommandContext(ctx, "node", "koshare/client.js", "ws://"+g.Addr+path).CombinedOutput()
		cancel()
		if err != nil {
			t.Fatalf("%s: %v\n%s", listen, err, out)
		}
	}
}
