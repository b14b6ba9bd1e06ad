package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
)

type benchResult struct {
	Workload              string
	Delivered             int
	Reconnects, Recovered int
	Figures               struct {
		CPU   float64 `json:"server_cpu_ns_per_operation"`
		Bytes float64 `json:"wire_bytes_per_delivery"`
	}
}

// benchJSON runs a short bench that must pass.
func benchJSON(t *testing.T, args ...string) (results []benchResult, raw string) {
	t.Helper()
	code, stdout, stderr := outcome(t, signalbox(t, append([]string{"bench", "--json", "-c", "20", "-d", "40ms", "--timeout", "1m"}, args...)...))
	var report struct{ Results []benchResult }
	if err := json.Unmarshal([]byte(stdout), &report); code != 0 || err != nil {
		t.Fatalf("%v: exit status %d, %v:\n%s", args, code, err, stderr)
	}
	for _, r := range report.Results {
		if r.Delivered == 0 && r.Workload != "idle" && r.Workload != "connect" {
			t.Errorf("%v: %s delivered nothing", args, r.Workload)
		}
	}
	return report.Results, stdout
}

func TestBenchRunsEveryWorkloadWithTheTokenThatItsPageNames(t *testing.T) {
	t.Parallel()
	const secret = "--jwt-secret=a secret of more than thirty-two bytes"
	message, stop := started(t, serveOnLoopback(t, "--enable-jwt-auth", secret))
	defer stop()
	_, token, _ := outcome(t, signalbox(t, "token", secret, "--subscribe", "bench-*", "--publish", "bench-*", "--path", "bench:rw"))
	url := "--url=" + regexp.MustCompile(`wss?://\S+/signal`).FindString(message)

	for _, args := range []string{
		"burst single rooms idle steady ticker large quotes connect direct sse poll icepeak seed --threads=2",
		"burst rooms --protocol=packet",
		"burst rooms idle --protocol=centrifuge",
		"rooms --protocol=centrifuge --topics=120",
		"mixed --room-size=10 --senders=2 --threads=2",
		"mixed --room-size=10 --senders=2 --protocol=peers,centrifuge,sse,poll",
		"rooms --protocol=events --topics=3",
		"large --protocol=peers,centrifuge,events,sse,poll",
		"large --protocol=sse",
		"large quotes --protocol=direct --room-size=2 --topics=1",
		"icepeak seed poll direct --rate=200",
	} {
		words := strings.Fields(args)
		results, _ := benchJSON(t, append(words, url, "--token", token)...)
		if want := len(words) - strings.Count(args, "--"); len(results) != want {
			t.Errorf("%s: %d results, want %d", args, len(results), want)
		}
	}
	code, _, stderr := outcome(t, signalbox(t, "bench", "rooms", "-c", "4", url))
	wantText(t, stderr, "401")
	if code == 0 {
		t.Error("bench passed without a token")
	}
}

func TestBenchStartsAGatewayOfItsOwnAndMergesReports(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	page := filepath.Join(dir, "report.html")
	merge, delivered := []string{"--merge", "--html", page}, 0
	for _, name := range []string{"a.json", "b.json"} {
		results, raw := benchJSON(t, "rooms")
		if results[0].Figures.CPU <= 0 && runtime.GOOS == "linux" { // macOS counts in 10 ms
			t.Errorf("no server CPU in %s", raw)
		}
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, []byte(raw), 0o600); err != nil {
			t.Fatal(err)
		}
		merge, delivered = append(merge, path), delivered+results[0].Delivered
	}
	if results, _ := benchJSON(t, merge...); len(results) != 1 || results[0].Delivered != delivered {
		t.Errorf("merged into %+v, want %d deliveries", results, delivered)
	}
	html, _ := os.ReadFile(page)
	wantText(t, string(html), "2 generators", "<svg")
}

func TestBenchReconnectsToAGatewayThatKeepsHistory(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"centrifuge", "events"} {
		results, raw := benchJSON(t, "reconnect", "--protocol", protocol, "--threads=2")
		if results[0].Reconnects == 0 || results[0].Recovered == 0 {
			t.Errorf("%s recovered nothing: %s", protocol, raw)
		}
	}
}

func TestBenchCountsFewerBytesForQuotesThatAreCompressedTogether(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"centrifuge", "events"} {
		wire := func(args ...string) float64 {
			results, _ := benchJSON(t, append([]string{"quotes", "--protocol", protocol, "-c", "2", "-d", "200ms"}, args...)...)
			return results[0].Figures.Bytes
		}
		plain, batched := wire(), wire("--compression", "--batch-delay=100ms")
		if plain < 177 || plain > 2*177 || batched <= 0 || batched > plain/2 {
			t.Errorf("%s: a quote takes %.0f bytes, and %.0f in a compressed batch", protocol, plain, batched)
		}
	}
}

func TestBenchFailsIfTheServerDeclinesCompression(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"centrifuge", "events"} {
		code, _, stderr := outcome(t, signalbox(t, "bench", "quotes", "-c", "2", "--protocol", protocol, "--timeout", "1m",
			"--compression", "--serve-flag=--compression=false"))
		wantText(t, stderr, "the server declined compression")
		if code == 0 {
			t.Errorf("%s: the exit status is 0", protocol)
		}
	}
}

func TestBenchIgnoresTheVariablesOfServeThatAreNamedLikeItsFlags(t *testing.T) {
	t.Parallel()
	bench := signalbox(t, "bench", "poll", "-c", "10", "-d", "40ms", "--timeout", "1m")
	bench.Env = append(bench.Env, "SIGNALBOX_COMPRESSION=true", "SIGNALBOX_BATCH_DELAY=-1s", "SIGNALBOX_LOOPS=0")
	if code, _, stderr := outcome(t, bench); code != 0 {
		t.Errorf("exit status %d: %s", code, stderr)
	}
}

func TestBenchFailsWithTheGatewaysWordsWhenItRefuses(t *testing.T) {
	t.Parallel()
	code, stdout, stderr := outcome(t, signalbox(t, "bench", "burst", "-c", "4", "--timeout", "1m",
		"--serve-flag=--max-message-rate=1", "--serve-flag=--max-message-burst=10"))
	if code == 0 {
		t.Error("the exit status is 0")
	}
	wantText(t, stdout, "FAILED", "add senders")
	wantText(t, stderr, "burst failed its checks", "the server refused", "second")
}

func TestBenchExplainsAMistakeBeforeItRunsAnything(t *testing.T) {
	t.Parallel()
	for args, says := range map[string]string{
		"burst brust":                              `no workload "brust"`,
		"burst burst":                              "named twice",
		"reconnect --protocol=signal":              "cannot resume",
		"--pid=1":                                  "--pid needs the --url",
		"--html=missing/report.html":               "--html",
		"--url=localhost:8080":                     "is not a URL",
		"--merge":                                  "--merge needs files",
		"--serve-flag=--flush=sideways":            "sideways",
		"--loops=0":                                "--loops must be at least 1",
		"--loops=257":                              "256",
		"--loops=2 --url=ws://127.0.0.1:1":         "--loops is for the gateway that bench starts",
		"--batch-delay=1ms --url=ws://127.0.0.1:1": "--batch-delay is for the gateway that bench starts",
		"--batch-delay=-1ms":                       "--batch-delay",
		"large --protocol=seed":                    "does not relay JSON objects",
		"quotes --size=200":                        "payload size must be 177, not 200",
		"poll --compression":                       "no compression",
	} {
		code, stdout, stderr := outcome(t, signalbox(t, strings.Fields("bench "+args)...))
		wantText(t, stderr, says)
		if code != exitUsage || stdout != "" {
			t.Errorf("%s: exit status %d:\n%s", args, code, stdout)
		}
	}
}
