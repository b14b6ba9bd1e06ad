package interop

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// startForSDKs starts a gateway, and a back end that serves an empty page and
// signs any claims at /token?claims=JSON, for ?life= if that is given.
func startForSDKs(t *testing.T) (g *gt.Node, backEnd string) {
	const secret = "a secret that only these tests know"
	routes := http.NewServeMux()
	routes.HandleFunc("GET /", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html><title>SDK</title>") })
	routes.HandleFunc("GET /token", func(w http.ResponseWriter, r *http.Request) {
		var claims jwt.MapClaims
		if err := json.Unmarshal([]byte(r.FormValue("claims")), &claims); err != nil {
			t.Error(err)
			return
		}
		if life, err := time.ParseDuration(r.FormValue("life")); err == nil {
			claims["exp"] = time.Now().Add(life).Unix()
		}
		token, _ := jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte(secret)) // signing with a secret cannot fail
		fmt.Fprint(w, token)
	})
	server := httptest.NewServer(routes)
	t.Cleanup(server.Close)
	return gt.Start(t, func(c *gateway.Config) {
		c.Auth, c.PingInterval = gateway.AuthConfig{Enabled: true, Secret: secret}, time.Second
		c.History.Topics, c.Presence.Topics = []string{"room"}, []string{"room"}
	}), server.URL
}

func TestTheCentrifugePackageInChromium(t *testing.T) {
	t.Parallel()
	needChatPackages(t)
	g, backEnd := startForSDKs(t)
	s := stageOf(g.Target)
	s.Admins = []string{backEnd}
	play(t, "centrifuge", "features", s)
}

func TestCentrifugeGo(t *testing.T) {
	t.Parallel()
	g, backEnd := startForSDKs(t)
	ctx, cancel := context.WithTimeout(t.Context(), 10*gt.Patience) // it may have to be compiled
	defer cancel()
	if out, err := exec.CommandContext(ctx, "go", "run", "-C", "goclient", "./features", "ws://"+g.Addr+"/connection/websocket", backEnd).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
