package proc

import (
	"fmt"
	"os/exec"
	"strconv"
	"time"
)

// Read returns the usage of a process on this machine. Without cgo only ps can tell, to 10 ms.
func Read(pid int) (Usage, error) {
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
