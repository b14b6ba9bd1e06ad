package interop

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/manual"
)

func TestTheYjsGuide(t *testing.T) {
	g := manual.Follow(t, "docs/guides/yjs.md", "3000")
	g.Start("signalbox serve").Await("Signalbox is ready.")
	g.Skip("npm install") // this package has locked versions of the same three
	if err := os.Symlink(filepath.Join(manual.Root(), "gateway/e2e/interop/node_modules"), filepath.Join(g.Dir, "node_modules")); err != nil {
		t.Fatal(err)
	}
	g.Start("npx esbuild").Expect("http://127.0.0.1:3000")
	play(t, "guide", "yjs", stage{Gateway: g.Local("http://127.0.0.1:3000")})
}
