package proc

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Read returns the usage of a process on this machine.
func Read(pid int) (Usage, error) {
	statm, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", pid))
	if err != nil {
		return Usage{}, fmt.Errorf("process %d is not running on this machine: %w", pid, err)
	}
	var size, resident, mapped int64
	if _, err := fmt.Sscan(string(statm), &size, &resident, &mapped); err != nil {
		return Usage{}, fmt.Errorf("read the memory of process %d: %w", pid, err)
	}
	// The clock of clock_getcpuclockid(3) counts nanoseconds, where /proc/PID/stat counts 10 ms ticks.
	const schedulerClock = 2
	var cpu unix.Timespec
	if err := unix.ClockGettime(int32(^pid<<3|schedulerClock), &cpu); err != nil {
		return Usage{}, fmt.Errorf("read the CPU time of process %d: %w", pid, err)
	}
	return Usage{CPU: time.Duration(cpu.Nano()), Memory: (resident - mapped) * int64(os.Getpagesize())}, nil
}
