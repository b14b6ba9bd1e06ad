package storage

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// leafNode is a server that is linked to a hub with the JetStream domain "hub".
type leafNode struct {
	*server
	hub []*server
}

// startLeaf starts a hub of hubSize servers and a leaf node. All of them get config.
func startLeaf(t *testing.T, hubSize int, config string) (leaf leafNode) {
	links, routes := natstest.FreeAddrs(t, hubSize), natstest.FreeAddrs(t, hubSize)
	for i := range hubSize {
		own := fmt.Sprintf("%s\nserver_name: hub%d\nleafnodes { listen: %q }\n", config, i, links[i])
		if hubSize > 1 {
			own += fmt.Sprintf(`cluster { name: hub, listen: %q, routes: ["nats://%s"] }`, routes[i], strings.Join(routes, `", "nats://`))
		}
		leaf.hub = append(leaf.hub, startNATS(t, current, "domain: hub", own))
	}
	leaf.server = startNATS(t, current, "domain: leaf", fmt.Sprintf("%s\nserver_name: leaf\nleafnodes { remotes: [{url: %q}] }", config, "nats://"+links[0]))
	leaf.awaitLog("JetStream using domains", 1)
	if hubSize > 1 {
		leaf.hub[0].awaitLog("metadata leader", 1)
	}
	t.Cleanup(leaf.expectNoDrop)
	return leaf
}

func (l leafNode) expectNoDrop() {
	for _, s := range append(l.hub, l.server) {
		if count := s.logged("maximum payload exceeded"); count > 0 {
			l.t.Errorf("%d messages passed max_payload, and each dropped the link", count)
		}
	}
}

func (l leafNode) flags() []string { return []string{"--nats-url", l.url(), "--nats-domain", "hub"} }

// backUp returns a backup that was made through the leaf node.
func (l leafNode) backUp(t *testing.T) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "backup.jsonl")
	if output, err := exec.Command(gt.Binary(t), append([]string{"backup", file}, l.flags()...)...).CombinedOutput(); err != nil {
		t.Fatalf("backup: %v\n%s", err, output)
	}
	text, err := os.ReadFile(file)
	must(t, err)
	return string(text)
}

func TestLargeRecordsAreReadThroughALeafNode(t *testing.T) {
	t.Parallel()
	for name, hubSize := range map[string]int{"one server": 1, "a cluster": 3} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			leaf := startLeaf(t, hubSize, "")
			flags := append(leaf.flags(), "--history", "kept", "--max-packet-chars", "1000000")
			a, b := gt.Spawn(t, t.TempDir(), flags...), gt.Spawn(t, t.TempDir(), flags...)
			large := noise(900_000)

			put(t, a.Target, "large", large)
			expect(t, a.Admin(http.MethodPost, "/api/publish", `{"topic":"kept","data":"`+large+`"}`), http.StatusOK)
			send(t, a.Dial("/seed"), "q", 0, large)
			var topics []string
			for topic := range slices.Chunk([]byte(large), 250) {
				topics = append(topics, string(topic))
			}
			gt.Poller{Target: a.Target, ID: "p"}.Post(`{"type":"subscribe","topics":["%s"]}`, strings.Join(topics, `","`))

			findAll := func(g *gt.Process) {
				expect(t, get(g.Target, "large"), http.StatusOK, large)
				expect(t, g.Admin(http.MethodGet, "/api/history/kept", ""), http.StatusOK, large)
				follow(g.Target, "q", large)
				expect(t, g.Admin(http.MethodGet, "/api/queues", ""), http.StatusOK, `"id":"q"`)
				gt.Poller{Target: g.Target, ID: "p"}.Post(`{"type":"ping"}`)
			}
			findAll(b)

			// After a reconnect, a node reads the last record of each log again.
			leaf.expectNoDrop() // the restart clears the log
			leaf.kill()
			leaf.start()
			leaf.awaitLog("JetStream using domains", 1)
			for _, g := range []*gt.Process{a, b} {
				gt.Eventually(t, "the node reads again", func() bool { return get(g.Target, "large").Status == http.StatusOK })
				g.AwaitMetric("signalbox_cluster_nodes", 2)
			}
			findAll(b)

			backup := leaf.backUp(t)
			contains(t, backup, `{"document":{"large":"`+large, `"content":"`+large, `{"publication":`, `"`+topics[len(topics)-1]+`"]`)
			expect(t, deleteQueue(b.Target, "q"), http.StatusNoContent)
			follow(a.Target, "q")
		})
	}
}

func TestMoreQueuesThanAReplyCanNameAreListedThroughALeafNode(t *testing.T) {
	t.Parallel()
	const queues, window = 1000, 100
	leaf := startLeaf(t, 1, "max_payload: 32KB") // as 25,000 queues are to the default
	g := gt.Spawn(t, t.TempDir(), leaf.flags()...)
	seed := g.Dial("/seed")
	for first := 0; first < queues; first += window {
		for i := range window {
			seed.Send(`{"type":"send","message":%s}`, message(fmt.Sprint(first+i), 0, "x"))
		}
		for range window {
			seed.Expect(accepted)
		}
	}
	send(t, seed, "0", 1, "x")
	expect(t, deleteQueue(g.Target, "1"), http.StatusNoContent)

	lengths := map[string]int{}
	for query := ""; ; {
		r := g.Admin(http.MethodGet, "/api/queues?limit=400"+query, "")
		expect(t, r, http.StatusOK)
		var page struct {
			Queues []struct {
				ID     string
				Length int
			}
			Next string
		}
		must(t, json.Unmarshal([]byte(r.Body), &page))
		for _, queue := range page.Queues {
			lengths[queue.ID] += queue.Length
		}
		if page.Next == "" {
			break
		}
		query = "&after=" + page.Next
	}
	if len(lengths) != queues-1 || lengths["0"] != 2 || lengths["1"] != 0 {
		t.Errorf("%d queues are listed, the first two with %d and %d messages", len(lengths), lengths["0"], lengths["1"])
	}

	backup := leaf.backUp(t)
	if count := strings.Count(backup, "\n"+`{"message":`); count != queues {
		t.Errorf("the backup has %d messages, want %d", count, queues)
	}
	g.Terminate()
	restore := exec.Command(gt.Binary(t), append([]string{"restore", "-"}, leaf.flags()...)...)
	restore.Stdin = strings.NewReader(backup)
	output, _ := restore.CombinedOutput() // the output tells of the failure
	contains(t, string(output), "already holds data (queues)")
}
