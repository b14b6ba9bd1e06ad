package gateway_test

import (
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestAnOpenGatewayBeyondLoopbackWarns(t *testing.T) {
	for _, c := range []struct {
		listen       string
		tokens, warn bool
	}{{":0", false, true}, {":0", true, false}, {"127.0.0.1:0", false, false}} {
		g := gt.Start(t, socketsOnly, func(cfg *gateway.Config) {
			cfg.Listen, cfg.Auth = []string{c.listen}, gateway.AuthConfig{Unverified: c.tokens}
		})
		if warned := strings.Contains(g.Logs(), "no authorisation"); warned != c.warn {
			t.Errorf("%+v: warned is %v", c, warned)
		}
	}
}
