package docs

import (
	"bufio"
	"context"
	"io"
	"os/exec"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/manual"
)

// followProtocol opens a protocol's page, with a gateway where its samples expect one.
func followProtocol(t *testing.T, name string) (*manual.Guide, *gt.Process) {
	g := manual.Follow(t, "docs/protocols/"+name+".md")
	return g, gt.SpawnCommand(t, exec.Command(gt.Binary(t), "serve", "--data-dir", g.Dir, g.Local("--listen=127.0.0.1:8080"), "--admin=127.0.0.1:0"))
}

// runSample runs a page's script until the test ends, and returns what waits for a line of its output.
func runSample(t *testing.T, g *manual.Guide, file string) (await func(text string)) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*gt.Patience)
	cmd := exec.CommandContext(ctx, "node", "--experimental-websocket", file) // built in from Node 22 on
	cmd.Dir = g.Dir
	output, err := cmd.StdoutPipe()
	cmd.Stderr = cmd.Stdout
	if err == nil {
		err = cmd.Start()
	}
	t.Cleanup(func() { cancel(); _ = cmd.Wait() })
	if err != nil {
		t.Fatal(err)
	}
	var printed strings.Builder
	lines := bufio.NewScanner(io.TeeReader(output, &printed))
	return func(text string) {
		for lines.Scan() {
			if strings.Contains(lines.Text(), text) {
				return
			}
		}
		t.Fatalf("%s did not print %q:\n%s", file, text, printed.String())
	}
}

func TestThePeersSample(t *testing.T) {
	t.Parallel()
	g, gateway := followProtocol(t, "peers")
	first := runSample(t, g, "peer.mjs")
	gateway.AwaitMetric("signalbox_subscriptions", 1)
	runSample(t, g, "peer.mjs")
	first("says hello")
}

func TestTheSeedSample(t *testing.T) {
	t.Parallel()
	g, _ := followProtocol(t, "seed")
	runSample(t, g, "queue.mjs")("message 0: hello")
	runSample(t, g, "queue.mjs")("message 1: hello")
}

func TestTheSignallingSample(t *testing.T) {
	t.Parallel()
	g, _ := followProtocol(t, "signalling")
	g.Run("subscriber_id=1").Expect(`data: [{"type":"publish","topic":"a","data":"1+1","clients":1}]`)
}
