package gatewaytest

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/prometheus/procfs"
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
	process, err := procfs.NewProc(p.Cmd.Process.Pid)
	if err != nil {
		return p.Resident()
	}
	status, err := process.NewStatus()
	check(p.t, err)
	return int(status.VmHWM)
}
