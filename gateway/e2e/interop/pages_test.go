package interop

import (
	"errors"
	"net/http"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/codec/claim"
	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// patient keeps a browser on a busy machine from missing Icepeak's deadline.
func patient(c *gateway.Config) { c.Icepeak.FirstSubscriptionDeadline = gatewaytest.Patience }

func TestTwoPlaygroundsMeetInEveryProtocol(t *testing.T) {
	play(t, "playground", "everyProtocol", stageOf(gatewaytest.Start(t, patient).Target))
}

func TestEveryProtocolWorksOverTLSWithAToken(t *testing.T) {
	const secret = "a secret that is long enough for HS256"
	s := startSecure(t, patient, func(c *gateway.Config) { c.Auth = gateway.AuthConfig{Enabled: true, Secret: secret} })
	lobby := []string{"lobby"}
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, claim.Set{
		Signalbox: &claim.Signalbox{Subscribe: lobby, Publish: lobby},
		Icepeak:   &claim.Icepeak{Version: claim.IcepeakVersion, Whitelist: []claim.Rule{{Prefix: lobby, Modes: []claim.Mode{claim.Read, claim.Write}}}},
	}).SignedString([]byte(secret))
	if err != nil {
		t.Fatal(err)
	}
	s.Token = token
	play(t, "playground", "tokens", s)
}

func TestPlaygroundShowsMarkupAsTextOnAPhone(t *testing.T) {
	play(t, "playground", "text", stageOf(gatewaytest.Start(t).Target))
}

func TestPlaygroundOffersWhatIsOnAndWorksByKeyboard(t *testing.T) {
	g := gatewaytest.Start(t, func(c *gateway.Config) { c.Protocols = []string{"peers", "signal"} })
	play(t, "playground", "keyboard", stageOf(g.Target))
}

func TestDashboardMovesUnderLoadAndShowsMarkupAsText(t *testing.T) {
	play(t, "dashboard", "moves", stageOf(gatewaytest.Start(t).Target))
}

func TestDashboardTailsTopicsAndPatterns(t *testing.T) {
	play(t, "dashboard", "tail", stageOf(gatewaytest.Start(t).Target))
}

// brokenEngine is attached to a gateway that has no subscriptions to tell it of.
type brokenEngine struct{ gateway.Engine }

func (*brokenEngine) String() string { return "Broker" }
func (*brokenEngine) Err() error     { return errors.New("<img src=x onerror=alert(1)>") }

func TestDashboardShowsNodesAndServices(t *testing.T) {
	nats := natstest.Single(t)
	g := gatewaytest.Start(t, gatewaytest.OnNATS(nats.URL()))
	gatewaytest.Start(t, gatewaytest.OnNATS(nats.URL()))
	g.Attach(new(brokenEngine))
	g.AwaitMetric("signalbox_cluster_nodes", 2)
	play(t, "dashboard", "health", stageOf(g.Target))

	nats.Kill(0)
	gatewaytest.Eventually(t, "the dashboard says that NATS has gone", func() bool {
		return strings.Contains(g.Admin(http.MethodGet, "/console/dashboard/data.json", "").Body, `"problem":"unreachable"`)
	})
}
