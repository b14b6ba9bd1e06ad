package interop

import (
	"context"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/manual"
)

func needChatPackages(t *testing.T) {
	t.Helper()
	if _, err := os.Stat(filepath.Join(manual.Root(), "docs/examples/chat/node_modules/centrifuge")); err != nil {
		gt.Missing(t, "centrifuge", "npm ci --prefix docs/examples/chat")
	}
}

func TestTheChatExampleMissesNothing(t *testing.T) {
	needChatPackages(t)
	g := manual.Follow(t, "docs/examples/chat/README.md", "3000")
	g.Env = append(g.Env, g.Local("PORT=3000"), "SIGNALBOX_DATA_DIR="+g.Dir)
	g.Dir = filepath.Join(manual.Root(), "docs/examples/chat")
	g.Start("npm start").Await("Open http://127.0.0.1:3000")
	for _, head := range []string{"Host: rebound.example", g.Local("Host: 127.0.0.1:3000\r\nOrigin: https://other.example")} {
		foreign := gt.DialRaw(t, g.Local("127.0.0.1:3000"))
		foreign.Send("POST /messages?user=ann&id=1 HTTP/1.1\r\n" + head + "\r\nContent-Length: 2\r\n\r\nhi")
		if r := foreign.Response(); r.Status != http.StatusForbidden {
			t.Errorf("with %q: %+v", head, r)
		}
	}
	play(t, "chat", "conversation", stage{Gateway: g.Local("http://127.0.0.1:3000")})
}

// expectTokenNeeded connects to a Centrifuge endpoint without a token.
func expectTokenNeeded(t *testing.T, url string) {
	ctx, cancel := context.WithTimeout(t.Context(), gt.Patience)
	defer cancel()
	conn, _, err := websocket.Dial(ctx, url, nil) //nolint:bodyclose // The connection owns the body.
	if err != nil {
		t.Fatal(err)
	}
	defer conn.CloseNow()
	if err := conn.Write(ctx, websocket.MessageText, []byte(`{"id":1,"connect":{}}`)); err != nil {
		t.Fatal(err)
	}
	_, reply, err := conn.Read(ctx)
	if websocket.CloseStatus(err) < 3500 {
		t.Errorf("a client without a token got %s, %v", reply, err)
	}
}

func TestTheChatGuide(t *testing.T) {
	needChatPackages(t)
	needBrowser(t) // if only the subtest were skipped, this test would wait for its messages for ever
	g := manual.Follow(t, "docs/guides/chat.md")
	g.Skip("npm install centrifuge")
	if err := os.Symlink(filepath.Join(manual.Root(), "docs/examples/chat/node_modules"), filepath.Join(g.Dir, "node_modules")); err != nil {
		t.Fatal(err)
	}
	g.Run("> jwt.secret")
	server := g.Start("signalbox serve")
	server.Await("Signalbox is ready.")
	page := strings.TrimSpace(g.Run("signalbox token").Output())

	stranger := gt.DialRaw(t, g.Local("127.0.0.1:8080"))
	stranger.Send(gt.Handshake("/signal"))
	if r := stranger.Response(); r.Status != http.StatusNotFound {
		t.Errorf("a protocol that the chat does not use: %+v", r)
	}
	expectTokenNeeded(t, g.Local("ws://127.0.0.1:8080/connection/websocket"))

	admin := g.Local("http://127.0.0.1:8081")
	browser := make(chan struct{})
	defer func() { <-browser }()
	go func() {
		defer close(browser)
		t.Run("browser", func(t *testing.T) {
			play(t, "chat", "guide", stage{Gateway: page, Admins: []string{admin}})
		})
	}()
	awaitMessage := func(text string) {
		for !t.Failed() && !strings.Contains(gt.Do(t, http.MethodGet, admin+"/api/history/chat.lobby", "").Body, text) {
			time.Sleep(100 * time.Millisecond) // the browser's own deadline ends the wait
		}
	}
	awaitMessage(`"post"`)
	g.Run("/api/publish").Expect(`"offset"`)

	awaitMessage(`"restart"`)
	server.Signal(syscall.SIGINT)
	server.Wait()
	g.Rewind()
	for _, done := range []string{"> jwt.secret", "npm install centrifuge", "signalbox token"} {
		g.Skip(done)
	}
	g.Start("signalbox serve").Await("Signalbox is ready.")
	g.Run("/api/publish").Await(`"offset":4`)
}

func TestThePlaygroundShowsAResume(t *testing.T) {
	g := gt.Start(t, func(c *gateway.Config) { c.History = gateway.HistoryConfig{Topics: []string{"lobby"}, Size: 2} })
	play(t, "playground", "resume", stageOf(g.Target))
}
