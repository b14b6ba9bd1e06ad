package interop

import (
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestYWebRTCProvidersSyncADocument(t *testing.T) {
	for name, password := range map[string]string{"open room": "", "room with a password": "correct horse"} {
		t.Run(name, func(t *testing.T) {
			s := stageOf(gatewaytest.Start(t).Target)
			s.Password = password
			play(t, "yjs", "sockets", s)
		})
	}
}

func TestWordPressOverHTTPSyncsWithYWebRTC(t *testing.T) {
	t.Run("one node, by https and wss", func(t *testing.T) { play(t, "yjs", "wordpress", startSecure(t)) })
	t.Run("three nodes behind HAProxy", func(t *testing.T) { play(t, "yjs", "wordpress", stageOf(gatewaytest.StartCluster(t).Target)) })
}

func TestTenWordPressTabsOfOneBrowserKeepSignalling(t *testing.T) {
	play(t, "yjs", "tabs", stageOf(gatewaytest.Start(t).Target))
}

func TestChromiumCompressesBothWays(t *testing.T) {
	g := gatewaytest.Start(t, func(c *gateway.Config) { c.Compression = true })
	play(t, "playground", "compression", stageOf(g.Target))
}
