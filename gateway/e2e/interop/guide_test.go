package interop

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/manual"
)

func TestTheYjsGuide(t *testing.T) {
	g := manual.Follow(t, "docs/guides/yjs.md", "3000")
	g.Start("signalbox serve").Await("Signalbox is ready.")
	for _, origin := range []string{"https://other.example", "null"} {
		foreign := gt.DialRaw(t, g.Local("127.0.0.1:8080"))
		foreign.Send(strings.Replace(gt.Handshake("/signal"), "Host:", "Origin: "+origin+"\r\nHost:", 1))
		if r := foreign.Response(); r.Status != http.StatusForbidden {
			t.Errorf("a page of %s got %+v", origin, r)
		}
	}
	g.Skip("npm install") // this package has locked versions of the same three
	if err := os.Symlink(filepath.Join(manual.Root(), "gateway/e2e/interop/node_modules"), filepath.Join(g.Dir, "node_modules")); err != nil {
		t.Fatal(err)
	}
	g.Start("npx esbuild").Expect("http://127.0.0.1:3000")
	play(t, "guide", "yjs", stage{Gateway: g.Local("http://127.0.0.1:3000")})
}
