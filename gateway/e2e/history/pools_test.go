package history

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func (n node) evicted(pool string) int {
	return int(n.Metric(fmt.Sprintf("signalbox_history_evicted_total{pool=%q}", pool)))
}

// kept returns how many publications a traffic's topics have, each of which has 1,000 at most.
func (n node) kept(tr traffic) (count int) {
	n.t.Helper()
	for i := range tr.topics {
		count += len(n.read(tr.topic(i), "limit=1000").Publications)
	}
	return count
}

func TestAFullPoolTakesFromItsOwnLargestTopicsAndCountsThat(t *testing.T) {
	t.Parallel()
	const pool = 1 << 20
	settings := filepath.Join(t.TempDir(), "signalbox.toml")
	must(t, os.WriteFile(settings, []byte(`
[[topic]]
match = "full.*"
history = true
max-history-bytes = "1MiB"

[[topic]]
match = "roomy.*"
history = true
max-history-bytes = "8MiB"
`), 0o600))
	g := current(t).start(t, t.TempDir(), "--config", settings, "--history=flag.*")

	// These are all older than the flood, and those of the other pools are larger than it can ever be.
	spared := []traffic{
		{prefix: "full.small", topics: 20, size: 200, array: 500, callers: 1},
		{prefix: "roomy.", topics: 1, size: 4000, array: 500, callers: 1},
		{prefix: "flag.", topics: 1, size: 4000, array: 500, callers: 1},
	}
	for _, tr := range spared {
		g.send(tr, 500)
	}
	const flooded = 1600
	flood := traffic{prefix: "full.large", topics: 2, size: 2000, array: 20, callers: 1}
	g.send(flood, flooded)

	gt.Eventually(t, "the pool is within its size, and has counted each publication that it dropped", func() bool {
		kept := g.kept(flood)
		return kept*flood.size < pool && g.evicted("full.*") == flooded-kept
	})
	for i := range flood.topics {
		p := g.read(flood.topic(i), "limit=1000")
		if kept := len(p.Publications); p.Complete || kept*flood.size < pool/5 || p.Publications[kept-1].Offset != p.Offset {
			t.Errorf("%s has %d publications, and complete is %v", flood.topic(i), kept, p.Complete)
		}
	}
	for _, tr := range spared {
		if kept := g.kept(tr); kept != 500 {
			t.Errorf("%s* has %d of its 500 publications", tr.prefix, kept)
		}
	}
	if count := g.evicted("roomy.*") + g.evicted(""); count > 0 {
		t.Errorf("the other pools count %d publications as dropped", count)
	}
}

func TestAClientWithTwoTopicsEmptiesNobodysHistory(t *testing.T) {
	t.Parallel()
	g := current(t).start(t, t.TempDir(), "--history=*", "--max-history-bytes=4MiB")
	others := traffic{prefix: "room", topics: 100, size: 200, array: 1000, callers: 1}
	g.send(others, 2000)

	const flooded = 300
	flood := traffic{prefix: "hog", topics: 2, size: 50_000}
	hog := g.Subscribe(flood.topic(0), flood.topic(1))
	for i := range flooded {
		hog.Send(`{"type":"publish","topic":%q,"data":%q}`, flood.topic(i), strings.Repeat("x", flood.size))
		hog.Read()
	}
	gt.Eventually(t, "the pool is within its size", func() bool { return g.kept(flood)*flood.size < 4<<20 })
	if kept := g.kept(others); kept != 2000 {
		t.Errorf("the other topics have %d of their 2000 publications", kept)
	}
}
