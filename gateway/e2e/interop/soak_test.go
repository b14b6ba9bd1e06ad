//go:build soak

package interop

import (
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestTenWordPressTabsKeepSignallingOnThreeNodes(t *testing.T) {
	play(t, "yjs", "tabs", stageOf(gatewaytest.StartCluster(t).Target))
}
