package interop

import (
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestDashboardLooksAUserUpAndRemovesThem(t *testing.T) {
	const secret = "a secret that is long enough for HS256"
	s := stageOf(gatewaytest.Start(t, func(c *gateway.Config) {
		c.Auth, c.Grants.Subscribe = gateway.AuthConfig{Enabled: true, Secret: secret}, []string{"*"}
	}).Target)
	var err error
	s.Token, err = jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.RegisteredClaims{Subject: "<img src=x onerror=alert(1)>/"}).SignedString([]byte(secret))
	if err != nil {
		t.Fatal(err)
	}
	play(t, "users", "lookUp", s)
}
