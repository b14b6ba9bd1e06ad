package faults

import (
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

func page(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile("../../../docs/operations/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// allIn checks that where has each name that pattern finds in text.
func allIn(t *testing.T, text, pattern, where, format, complaint string) {
	t.Helper()
	found := regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1)
	if len(found) < 10 {
		t.Fatalf("%s matches %d times", pattern, len(found))
	}
	for _, match := range found {
		if !strings.Contains(where, strings.Replace(format, "%s", match[1], 1)) {
			t.Errorf("%s %s", match[1], complaint)
		}
	}
}

func TestTheManualHasEveryMetric(t *testing.T) {
	// Some series exist only in a cluster, some only on a single node, and some only with their feature.
	backEnd := httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(backEnd.Close)
	pair := gt.Certificate(t)
	single := gt.Start(t, func(c *gateway.Config) {
		c.TLSCert, c.TLSKey, c.History.Topics = pair.CertFile, pair.KeyFile, []string{"*"}
		c.Auth.JWKSURL, c.Auth.URL = backEnd.URL, backEnd.URL
		c.Auth.Issuer, c.Auth.Audience = "*", "*"
		c.Webhook.URL, c.Webhook.Secret = backEnd.URL, "whsec_"+strings.Repeat("A", 32)
	})
	g := gt.Start(t, gt.OnNATS(natstest.Single(t).URL()))
	gt.Eventually(t, "a close has been counted", func() bool { return g.Metric(closes("answered")) > 0 })
	scrape, manual := g.Admin("GET", "/metrics", "").Body+single.Admin("GET", "/metrics", "").Body, page(t, "metrics.md")
	allIn(t, scrape, `# TYPE (signalbox_\w+)`, manual, "| `%s`", "is missing from docs/operations/metrics.md")
	allIn(t, manual, "\\| `(signalbox_\\w+)`", scrape, "# TYPE %s ", "is in docs/operations/metrics.md only")
	allIn(t, scrape, `refusals_total\{reason="(\w+)"`, manual+page(t, "limits.md"), "`%s`", "is a refusal that the manual lacks")
}

func TestTheManualHasEveryLimit(t *testing.T) {
	help, err := exec.Command(gt.Binary(t), "serve", "--help").Output()
	if err != nil {
		t.Fatal(err)
	}
	manual := page(t, "limits.md")
	allIn(t, string(help), `(--max-[a-z-]+)`, manual, "| `%s` |", "is missing from docs/operations/limits.md")
	allIn(t, manual, `(--max-[a-z-]+)`, string(help), "%s=", "is in docs/operations/limits.md only")
}
