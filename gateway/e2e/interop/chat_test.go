package interop

import (
	"os"
	"path/filepath"
	"testing"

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
	play(t, "chat", "conversation", stage{Gateway: g.Local("http://127.0.0.1:3000")})
}

func TestThePlaygroundShowsAResume(t *testing.T) {
	g := gt.Start(t, func(c *gateway.Config) { c.History = gateway.HistoryConfig{Topics: []string{"lobby"}, Size: 2} })
	play(t, "playground", "resume", stageOf(g.Target))
}
