package gateway_test

import (
	"math"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
)

func TestALimitThatWouldOverflowIsRefusedByItsFlag(t *testing.T) {
	for flag, limits := range map[string]gateway.Limits{
		"--max-packet-chars":  {PacketChars: math.MaxInt32},
		"--max-message-burst": {MessageBurst: 1 << 40},
		"--max-pending-bytes": {PendingBytes: math.MaxInt},
	} {
		if _, err := gateway.New(gateway.Config{Limits: limits}); err == nil || !strings.Contains(err.Error(), flag+" must be at most") {
			t.Errorf("%s: %v", flag, err)
		}
	}
}
