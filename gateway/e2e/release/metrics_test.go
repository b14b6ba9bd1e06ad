package release

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

const metricsFile = "testdata/metrics.txt"

func TestNoMetricIsLost(t *testing.T) {
	t.Parallel()
	scraped := scrapeEveryFeature(t, gt.Binary(t))
	for _, series := range lines(t, metricsFile) {
		if !slices.Contains(scraped, series) {
			t.Errorf("/metrics has lost %s", series)
		}
	}
}

// scrapeEveryFeature returns the types and the series of a binary's metrics. Some exist only with their feature.
func scrapeEveryFeature(t *testing.T, binary string) (series []string) {
	backEnd := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write([]byte(`{"keys":[{"kty":"OKP","crv":"Ed25519","kid":"k","x":"WGZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmY"}]}`))
	}))
	defer backEnd.Close()
	certificate := gt.Certificate(t)
	for _, flags := range [][]string{
		{"--nats-url", natstest.Single(t).URL()},
		{"--tls-cert", certificate.CertFile, "--tls-key", certificate.KeyFile},
		{"--jwt-jwks-url", backEnd.URL, "--jwt-issuer", "issuer", "--jwt-audience", "audience"},
		{"--auth-url", backEnd.URL, "--webhook-url", backEnd.URL, "--webhook-secret", "whsec_" + strings.Repeat("abcd", 8)},
	} {
		g := stored{dir: t.TempDir()}.serve(t, binary, flags...)
		publish(t, g, keyedTopic, "counted")
		var scraped string
		gt.Eventually(t, "the store is measured, and an earlier scrape counted as a close", func() bool {
			scraped = g.Admin("GET", "/metrics", "").Body
			return strings.Contains(scraped, "\nsignalbox_closes_total") && strings.Contains(scraped, "\nsignalbox_store_bytes")
		})
		g.Kill()
		for line := range strings.Lines(scraped) {
			if kind, isType := strings.CutPrefix(line, "# TYPE "); isType {
				series = append(series, "TYPE "+strings.TrimSpace(kind))
			} else if line[0] != '#' {
				series = append(series, line[:strings.LastIndexByte(line, ' ')])
			}
		}
	}
	slices.Sort(series)
	return slices.Compact(series)
}
