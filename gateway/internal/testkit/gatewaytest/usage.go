package gatewaytest

import (
	"fmt"
	"net/http"
	"os"
	"strings"
)

// MiB is a mebibyte.
const MiB = 1 << 20

// Heap returns the bytes in use in the first node's heap, after garbage and
// pools have been cleared. It means little for a node in the test's process.
func (g *Target) Heap() int {
	g.t.Helper()
	g.Admin(http.MethodGet, "/debug/pprof/heap?gc=1", "") // a pool survives one collection
	// The figure in the profile is from just after the collection. The metric would add the profile's own garbage.
	_, figure, _ := strings.Cut(g.Admin(http.MethodGet, "/debug/pprof/heap?gc=1&debug=1", "").Body, "# HeapAlloc = ")
	var bytes int
	if _, err := fmt.Sscan(figure, &bytes); err != nil {
		g.t.Fatalf("the heap profile has no total: %v", err)
	}
	return bytes
}

// Resident returns the process's resident memory in bytes.
func (p *Process) Resident() int { return int(p.Metric("process_resident_memory_bytes")) }

// Peak returns the most that Resident has been. Only Linux keeps that; elsewhere it is Resident.
func (p *Process) Peak() int {
	p.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Cmd.Process.Pid))
	if err != nil {
		return p.Resident()
	}
	var kib int
	_, line, _ := strings.Cut(string(status), "VmHWM:")
	if _, err := fmt.Sscan(line, &kib); err != nil {
		p.t.Fatal(err)
	}
	return kib << 10
}
