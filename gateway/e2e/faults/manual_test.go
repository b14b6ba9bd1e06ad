package faults

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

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
	g := gt.Start(t, gt.OnNATS(natstest.Single(t).URL()))
	gt.Eventually(t, "a close has been counted", func() bool { return g.Metric(closes("answered")) > 0 })
	scrape, manual := g.Admin("GET", "/metrics", "").Body, page(t, "metrics.md")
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
