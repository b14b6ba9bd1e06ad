package docs

import (
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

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
	star := exec.Command("node", "token.mjs", "eve", "*")
	star.Dir = g.Dir
	token, err := star.Output()
	if err != nil {
		t.Fatal(err)
	}
	if r := gt.Do(t, "GET", g.Local("http://127.0.0.1:8080/events?topic=room.1"), "", "Authorization", "Bearer "+strings.TrimSpace(string(token))); r.Status != 403 {
		t.Errorf("a room called * opens another: got %d", r.Status)
	}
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

	gt.Do(t, "POST", g.Local("http://127.0.0.1:8081/api/disconnect"), `{"user":"cat","revoke":true}`)
	revoked := time.Now().Unix()
	gt.Eventually(t, "an iat of now would be later than the revocation", func() bool { return time.Now().Unix() > revoked })
	if r := gt.Do(t, "GET", g.Local("http://127.0.0.1:8080/events"), "", "Cookie", "session=s3cr3t"); !strings.Contains(r.Body, "revoked") {
		t.Errorf("the revoked session got %d %s", r.Status, r.Body)
	}
}
