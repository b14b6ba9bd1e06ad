package docs

import (
	"os/exec"
	"strings"
	"syscall"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/manual"
)

func TestTheLoginGuide(t *testing.T) {
	t.Parallel()
	g := manual.Follow(t, "docs/guides/login.md", "3000")
	first := g.Start("--jwt-secret-file")
	first.Await(ready)
	g.Run("topic=room.1").Expect(`{"result":"error","error":"no token provided"}`)

	g.Run("node token.mjs")
	g.Run("go run token.go")
	ann := listen(g, "curl -N")
	g.Run("bob.token")
	ann.Expect(`"data":"hello"`)
	g.Run("topic=room.2").Expect("the token does not allow subscribing")

	g.Run("/api/disconnect")
	ann.Expect("the user was disconnected by the server")
	ann.Wait()
	g.Run("ann.token").Expect("token has been revoked")
	first.Signal(syscall.SIGTERM)
	gt.Eventually(t, "the first gateway has let go of its port and its data", func() bool { return strings.Contains(first.Output(), "msg=stopped") })

	// The provider does not exist, so the settings are only checked.
	command := strings.TrimSpace(g.Skip("--jwt-jwks-url").Text) + " --check"
	if output, err := exec.Command("sh", "-c", gt.Binary(t)+strings.TrimPrefix(command, "signalbox")).CombinedOutput(); err != nil {
		t.Errorf("%s: %v\n%s", command, err, output)
	}

	backend := g.Start("node backend.mjs")
	backend.Await("listening")
	g.Start("--auth-url").Await(ready)
	cat := listen(g, "--cookie")
	backend.Expect("cat connected")
	cat.Signal(syscall.SIGINT)
	backend.Expect("cat disconnected")
}
