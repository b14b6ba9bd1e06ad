package docs

import (
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/manual"
)

const ready = "Signalbox is ready."

// listen starts a curl on /events, and waits for the comment that opens the stream.
func listen(g *manual.Guide, text string) *manual.Terminal {
	listener := g.Start(text)
	listener.Await(":\n")
	return listener
}

func TestTheREADMEsFirstSteps(t *testing.T) {
	t.Parallel()
	g := manual.Follow(t, "README.md")
	g.Skip("make run") // it builds the binary and runs what follows
	gt.SpawnCommand(t, exec.Command(gt.Binary(t), "serve", "--data-dir", g.Dir, g.Local("--listen=127.0.0.1:8080"), g.Local("--admin=127.0.0.1:8081")))
	listener := listen(g, "curl -N")
	g.Run("/api/publish")
	listener.Expect(`data: {"topic":"lobby","data":"1+1"}`)
}

func TestThePushGuide(t *testing.T) {
	t.Parallel()
	g := manual.Follow(t, "docs/guides/push.md")
	g.Start("signalbox serve").Await(ready)
	listener := listen(g, "curl -N")
	public := g.Local("127.0.0.1:8080")
	expectStrangersRefused(t, public)
	customer := "access_token=" + strings.TrimSpace(read(t, filepath.Join(g.Dir, "order.token")))
	expectRefused(t, public, http.MethodGet, "/events?topic=orders.43&"+customer, "")
	expectRefused(t, public, http.MethodPost, "/signal?"+customer, forgedForm)
	expectRefused(t, public, http.MethodPost, "/api/publish?"+customer, forged)
	g.Run("/api/publish")
	listener.Expect(`data: {"topic":"orders.42","data":{"status":"paid"}}`)
	g.Run("node publish.mjs")
	listener.Expect(`{"status":"shipped"}`)
	late := g.Start("last=2")
	late.Await("paid")
	late.Await("shipped")
}

func TestTheClusterGuide(t *testing.T) {
	t.Parallel()
	gt.Tool(t, "haproxy")
	g := manual.Follow(t, "docs/guides/cluster.md", strings.Fields("4221 4222 4223 6221 6222 6223 9001 9002 9003 9101 9102 9103")...)
	for _, name := range []string{"nats.conf", "haproxy.cfg"} {
		if err := os.Symlink(filepath.Join(manual.Root(), "docs/deploy", name), filepath.Join(g.Dir, name)); err != nil {
			t.Fatal(err)
		}
	}
	server, err := exec.Command("go", "tool", "-n", "nats-server").Output()
	if err != nil {
		t.Fatal(err)
	}
	g.AddToPath(filepath.Dir(strings.TrimSpace(string(server))))
	g.Run("umask")
	servers, gateways := g.Start("nats-server"), g.Start("signalbox serve")
	servers.Expect("JetStream cluster new metadata leader")
	gt.Eventually(t, "three gateways are ready", func() bool { return strings.Count(gateways.Output(), ready) == 3 })
	g.Start("haproxy")
	listener := listen(g, "curl -N")
	g.Run("/api/publish")
	listener.Expect(`data: {"topic":"news","data":"hello"}`)

	expectStrangersRefused(t, g.Local("127.0.0.1:8080"))
	for _, port := range []string{"4221", "6221"} { // for clients, and for other servers
		conn, err := net.Dial("tcp", g.Local("127.0.0.1:"+port))
		if err != nil {
			t.Fatal(err)
		}
		stranger := gt.NewWire(t, conn)
		stranger.Send("CONNECT {}\r\nPING\r\n")
		if answer, _ := io.ReadAll(conn); !strings.Contains(string(answer), "Authorization Violation") {
			t.Errorf("NATS answers a stranger on port %s with %s", port, answer)
		}
	}
}
