package proc

import (
	"fmt"
	"os/exec"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// childrenByParent lists every process on this machine under its parent.
func childrenByParent() map[int][]int {
	children := map[int][]int{}
	all, _ := unix.SysctlKinfoProcSlice("kern.proc.all")
	for _, p := range all {
		children[int(p.Eproc.Ppid)] = append(children[int(p.Eproc.Ppid)], int(p.Proc.P_pid))
	}
	return children
}

// readOne asks ps, which is the only way without cgo. It counts CPU time to 10 ms.
func readOne(pid int) (Usage, error) {
	out, err := exec.Command("ps", "-o", "rss=,time=", "-p", strconv.Itoa(pid)).Output()
	if err != nil {
		return Usage{}, fmt.Errorf("process %d is not running on this machine: %w", pid, err)
	}
	var kilobytes, minutes int64
	var seconds float64
	if _, err := fmt.Sscanf(string(out), "%d %d:%f", &kilobytes, &minutes, &seconds); err != nil {
		return Usage{}, fmt.Errorf("read what ps says of process %d, %q: %w", pid, out, err)
	}
	cpu := time.Duration(minutes)*time.Minute + time.Duration(seconds*float64(time.Second))
	return Usage{CPU: cpu, Memory: kilobytes << 10}, nil
}
