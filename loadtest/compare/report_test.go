package main

import (
	"encoding/xml"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
)

func parsed(t *testing.T, args string) *comparison {
	t.Helper()
	o := &options{}
	if _, err := parser(o).Parse(strings.Fields(args)); err != nil {
		t.Fatal(err)
	}
	return newComparison(o)
}

// add records runs whose every figure is the given value.
func (c *comparison) add(k key, values ...float64) {
	for _, v := range values {
		c.runs[k] = append(c.runs[k], &result.Result{Figures: result.Figures{CPUPerOperation: v, MemoryPerConnection: v, P99: int64(v)}})
	}
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in\n%s", part, text)
		}
	}
}

func TestRatiosAreOfTheBestPeersMedian(t *testing.T) {
	c := parsed(t, "--workloads burst")
	c.add(key{false, "burst", "signalbox"}, 900, 100, 90)
	c.add(key{false, "burst", "signalbox-io-uring"}, 120)
	c.add(key{false, "burst", "bun"}, 1, 300, 310)
	c.add(key{false, "burst", "centrifuge"}, 2000)
	c.add(key{false, "burst", "signalbox-centrifuge"}, 400)
	wantText(t, c.markdown(),
		"| **Best peer ÷ Signalbox** | 3.00 |\n| **Best peer ÷ Signalbox with io_uring** | 2.50 |\n\n",
		"| Signalbox | 400 ns |\n| centrifuge | 2 µs |\n| **Best peer ÷ Signalbox** | 5.00 |\n\n",
		"| y-webrtc | – |", "median of 1 to 3", "No peer has a lower median")
	wantText(t, c.summary(), "| `burst`, CPU per delivery | 100 ns | 3.00× (Bun) | – | – |")
	wantText(t, c.details(), "| Signalbox | 90 ns to 900 ns |")
}

func TestEveryPeerThatWinsIsNamed(t *testing.T) {
	c := parsed(t, "")
	for server, value := range map[string]float64{"signalbox": 100, "bun": 99, "uws": 101, "nchan": 50} {
		c.add(key{true, "idle", server}, value)
		c.add(key{false, "latency", server}, value)
	}
	want := "- Without TLS, p99: Bun (99 µs), Nchan (50 µs), against 100 µs for Signalbox.\n" +
		"- With TLS, idle memory: Bun (99 B), Nchan (50 B), against 100 B for Signalbox.\n" +
		"- With TLS, connect: Bun (99 ns), Nchan (50 ns), against 100 ns for Signalbox.\n"
	if got := c.peerWins(); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestLargeIsComparedWithThePeersThatValidate(t *testing.T) {
	c := parsed(t, "--workloads large,rooms")
	for server, value := range map[string]float64{"signalbox": 100, "bun": 300, "nchan": 50} {
		c.add(key{false, "large", server}, value)
		c.add(key{false, "rooms", server}, value)
	}
	wantText(t, c.markdown(), "| **Best peer ÷ Signalbox** | 0.50 | 3.00 |", "large: Nchan (50 ns), against 100 ns")
	wantText(t, c.summary(), "| `large`, CPU per delivery | 100 ns | 3.00× (Bun) | – | – |")
}

func TestOnlyASignalboxWithADelayIsComparedWithAPeerThatHasOne(t *testing.T) {
	c := parsed(t, "--workloads ticker --batch-delay 30ms")
	for server, value := range map[string]float64{"signalbox": 100, "signalbox-batch": 20, "bun": 110, "centrifuge-batch": 10} {
		c.add(key{false, "ticker", server}, value)
	}
	wantText(t, c.markdown(), "| centrifuge, 30 ms delay | 10 ns | 10 µs |",
		"| **Best peer ÷ Signalbox** | 1.10 | 1.10 |\n| **Best peer ÷ Signalbox, 30 ms delay** | 0.50 | 0.50 |",
		"ticker: centrifuge, 30 ms delay (10 ns), against 20 ns for Signalbox, 30 ms delay.")
	wantText(t, c.summary(), "| `ticker`, CPU per delivery | 100 ns | 1.10× (Bun) |",
		"| `ticker`, 30 ms delay, p99 latency | 20 µs | 0.50× (centrifuge, 30 ms delay) |")
}

func TestTheDetailsShowAGeneratorThatSentLate(t *testing.T) {
	c := parsed(t, "--workloads ticker")
	c.runs[key{false, "ticker", "bun"}] = result.Runs{{Generator: result.Generator{Busy: 0.2, Late: 0.025}}}
	wantText(t, c.details(), "| Bun | 0 (0%, 20%), 2.5% sent late |")
}

func TestSignalboxIsComparedWithItselfOnManyLoopsAndInLongPolls(t *testing.T) {
	c := parsed(t, "--tables loops,http --loops 8")
	c.add(key{false, "steady", "signalbox-one-loop"}, 100)
	c.add(key{false, "steady", "signalbox-loops"}, 150)
	c.add(key{false, "sse", "signalbox"}, 100)
	c.add(key{false, "poll", "signalbox"}, 400)
	wantText(t, c.markdown(), "| Signalbox, 8 loops | – | 150 ns |\n| **8 loops ÷ one** | – | 1.50 |",
		"| poll ÷ sse |", "| Signalbox | 100 ns | 400 ns | – | 4.00 |")
}

func TestTheSummaryHasAWorkloadWithAndWithoutTLSInOneRow(t *testing.T) {
	c := parsed(t, "")
	for _, tls := range []bool{false, true} {
		c.add(key{tls, "rooms", "signalbox"}, 100)
	}
	c.add(key{false, "rooms", "bun"}, 200)
	c.add(key{true, "rooms", "nchan"}, 300)
	wantText(t, c.summary(), "--:|\n| `rooms`, CPU per delivery | 100 ns | 2.00× (Bun) | 100 ns | 3.00× (Nchan) |\n")
}

func TestAFailedRunIsListedAndTheTrialsBeforeItStand(t *testing.T) {
	c := parsed(t, "--out "+t.TempDir())
	if err := os.Mkdir(filepath.Join(c.Out, "images"), 0o755); err != nil {
		t.Fatal(err)
	}
	jobs := c.schedule()[0]
	passed := []*result.Result{{Figures: result.Figures{CPUPerOperation: 7}}}
	c.record(jobs[len(jobs)-1], passed, errors.New("3 lost"))
	if c.gatewayFailed {
		t.Error("a peer's failure counts against Signalbox")
	}
	c.record(jobs[0], nil, errors.New("no start"))
	if !c.gatewayFailed {
		t.Error("a failure of Signalbox does not count")
	}
	if err := c.write(); err != nil {
		t.Fatal(err)
	}
	report, _ := os.ReadFile(filepath.Join(c.Out, "compare.md"))
	wantText(t, string(report), "- centrifuge, burst: 3 lost\n- signalbox, single: no start", "| centrifuge | – | – | 7 ns |")
	for _, table := range tables {
		wantText(t, string(report), "(images/"+table.image+")")
		image, _ := os.ReadFile(filepath.Join(c.Out, "images", table.image))
		if err := xml.Unmarshal(image, new(struct{})); err != nil {
			t.Errorf("%s is not well formed: %v", table.image, err)
		}
	}
}

func TestEveryCellIsMeasuredOnceARoundByAValidPlan(t *testing.T) {
	for _, args := range []string{"--baseline main.go", "--scale 0.001", "--scale 0.37 --servers signalbox-peers,signalbox-write"} {
		c := parsed(t, args)
		measured := map[key]int{}
		for _, j := range slices.Concat(c.schedule()...) {
			for i, plan := range c.plans(j, "ws://127.0.0.1:1", "http://127.0.0.1:1", 0) {
				measured[key{j.tls, j.trials[i], j.server.name}]++
				if err := plan.Check(); err != nil {
					t.Errorf("%s: %s on %s: %v", args, j.trials[i], j.server.name, err)
				}
			}
		}
		for _, table := range c.tables {
			for _, col := range table.columns {
				for _, s := range table.rows {
					if k := (key{table.tls, col.trial, s.name}); measured[k] != 1 {
						t.Errorf("%s: %+v is measured %d times", args, k, measured[k])
					}
				}
			}
		}
	}
}

func TestOnlyWhatIsSelectedRuns(t *testing.T) {
	c := parsed(t, "--tables tls --workloads steady,history --servers signalbox,nchan,y-webrtc")
	var got []string
	for _, j := range slices.Concat(c.schedule()...) {
		got = append(got, fmt.Sprint(j.server.name, " ", j.tls, j.trials))
	}
	if want := []string{"signalbox true [rooms steady]", "nchan true [rooms steady]"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
