package release

import (
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func TestNoMetricIsLost(t *testing.T) {
	g := gt.Start(t, gt.OnNATS(natstest.Single(t).URL())) // some series exist in a cluster only
	var scraped string
	gt.Eventually(t, "an earlier scrape has been counted as a close", func() bool {
		scraped = g.Admin("GET", "/metrics", "").Body
		return strings.Contains(scraped, "\nsignalbox_closes_total")
	})
	for _, series := range lines(t, "testdata/metrics.txt") {
		if !strings.Contains(scraped, "\n"+series+" ") && !strings.Contains(scraped, "\n# "+series+"\n") {
			t.Errorf("/metrics has lost %s", series)
		}
	}
}
