package proc

import (
	"cmp"
	"fmt"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// tick is the unit of the times in /proc/PID/stat, on every architecture that Go supports.
const tick = 10 * time.Millisecond

// childrenByParent lists every process on this machine under its parent.
func childrenByParent() map[int][]int {
	children := map[int][]int{}
	all, _ := procfs.AllProcs()
	for _, p := range all {
		if stat, err := p.Stat(); err == nil {
			children[stat.PPID] = append(children[stat.PPID], p.PID)
		}
	}
	return children
}

func readOne(pid int) (Usage, error) {
	p, err := procfs.NewProc(pid)
	if err != nil {
		return Usage{}, fmt.Errorf("process %d is not running on this machine: %w", pid, err)
	}
	status, statusErr := p.NewStatus()
	stat, statErr := p.Stat()
	// The clock of clock_getcpuclockid(3) counts nanoseconds, where /proc/PID/stat counts ticks.
	const schedulerClock = 2
	var cpu unix.Timespec
	if err := cmp.Or(statusErr, statErr, unix.ClockGettime(int32(^pid<<3|schedulerClock), &cpu)); err != nil {
		return Usage{}, fmt.Errorf("read the usage of process %d: %w", pid, err)
	}
	endedChildren := time.Duration(stat.CUTime+stat.CSTime) * tick
	return Usage{CPU: time.Duration(cpu.Nano()) + endedChildren, Memory: int64(status.RssAnon + status.RssShmem)}, nil
}
