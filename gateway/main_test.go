package gateway_test

import (
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/gatewaytest"
)

func TestMain(m *testing.M) { gt.Main(m) }
