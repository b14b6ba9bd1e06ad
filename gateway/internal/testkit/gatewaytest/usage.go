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
	for range 2 { // a pool survives one collection
		g.Admin(http.MethodGet, "/debug/pprof/heap?gc=1", "")
	}
	return int(g.Metric("go_memstats_heap_alloc_bytes"))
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
