package history

import (
	"bytes"
	"encoding/json"
	"os/exec"
	"testing"
)

// rounds is how often the binaries take turns, so that a busy machine slows them alike.
const rounds = 10

// compareCPU gives a gateway of each binary some rounds of work, which returns how many publications it has made. It
// reports the CPU of one, with all that the gateway does about it afterwards.
func compareCPU(b *testing.B, work func(node) int) {
	binaries := builds(b)
	nodes, before, counts := make([]node, len(binaries)), make([]float64, len(binaries)), make([]int, len(binaries))
	for i, binary := range binaries {
		nodes[i] = binary.start(b, b.TempDir(), "--history=*")
		before[i] = nodes[i].cpu()
	}
	for range rounds {
		for i, g := range nodes {
			counts[i] += work(g)
		}
	}
	var micros []float64
	for i, g := range nodes {
		g.settle()
		micros = append(micros, (g.cpu()-before[i])*1e6/float64(counts[i]))
		b.ReportMetric(micros[i], binaries[i].name+"-µs")
	}
	if len(micros) > 1 {
		b.ReportMetric(micros[0]/micros[1], "ratio")
	}
	b.ReportMetric(0, "ns/op")
}

// BenchmarkCost reports the CPU of a stored publication, with the embedded store and the default limits.
func BenchmarkCost(b *testing.B) {
	for _, load := range []struct {
		name                          string
		topics, array, callers, count int
	}{
		{"single,callers=1", 100, 1, 1, 5000},
		{"single,callers=16", 100, 1, 16, 30_000},
		{"arrays,topics=1", 1, 1000, 1, 500_000},
		{"arrays,topics=100", 100, 1000, 1, 500_000},
		{"arrays,topics=10000", 10_000, 1000, 1, 2_000_000}, // twice what the pool holds
	} {
		b.Run(load.name, func(b *testing.B) {
			compareCPU(b, func(g node) int {
				g.send(traffic{prefix: "t", topics: load.topics, size: 200, array: load.array, callers: load.callers}, load.count/rounds)
				return load.count / rounds
			})
		})
	}
	b.Run("rooms", func(b *testing.B) { compareCPU(b, node.benchRooms) })
}

// benchRooms runs `signalbox bench rooms` against the node, and returns how many messages that has sent.
func (n node) benchRooms() int {
	var stderr bytes.Buffer
	cmd := exec.Command(current(n.t).path, "bench", "rooms", "--url", "ws://"+n.Addr, "--protocol=centrifuge",
		"--connections=1000", "--duration=1s", "--warmup=1ms", "--json")
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		n.t.Fatalf("%v: %s", err, &stderr)
	}
	var report struct{ Results []struct{ Sent int } }
	must(n.t, json.Unmarshal(output, &report))
	return report.Results[0].Sent
}
