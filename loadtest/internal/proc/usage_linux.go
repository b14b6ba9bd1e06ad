package proc

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// tick is the unit of the times in /proc/PID/stat, on every architecture that Go supports.
const tick = 10 * time.Millisecond

// childrenByParent lists every process on this machine under its parent.
func childrenByParent() map[int][]int {
	children := map[int][]int{}
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			if parent, _, err := readStat(pid); err == nil {
				children[parent] = append(children[parent], pid)
			}
		}
	}
	return children
}

// readStat returns a process's parent, and the CPU time of its children that have ended.
func readStat(pid int) (parent int, endedChildren time.Duration, err error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return 0, 0, err
	}
	// The fields are counted from the end of the program's name, which may hold spaces and brackets.
	const parentField, childUserField, childSystemField = 1, 13, 14
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(fields) <= childSystemField {
		return 0, 0, fmt.Errorf("/proc/%d/stat has only %d fields", pid, len(fields))
	}
	var user, system time.Duration
	_, err = fmt.Sscan(fields[parentField]+" "+fields[childUserField]+" "+fields[childSystemField], &parent, &user, &system)
	return parent, (user + system) * tick, err
}

func readOne(pid int) (Usage, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return Usage{}, fmt.Errorf("process %d is not running on this machine: %w", pid, err)
	}
	var usage Usage
	for line := range strings.Lines(string(status)) {
		if name, value, _ := strings.Cut(line, ":"); name == "RssAnon" || name == "RssShmem" {
			var kilobytes int64
			if _, err := fmt.Sscan(value, &kilobytes); err != nil {
				return Usage{}, fmt.Errorf("read the memory of process %d: %w", pid, err)
			}
			usage.Memory += kilobytes << 10
		}
	}
	// The clock of clock_getcpuclockid(3) counts nanoseconds, where /proc/PID/stat counts ticks.
	const schedulerClock = 2
	var cpu unix.Timespec
	err = unix.ClockGettime(int32(^pid<<3|schedulerClock), &cpu)
	if err == nil {
		_, usage.CPU, err = readStat(pid)
	}
	if err != nil {
		return Usage{}, fmt.Errorf("read the CPU time of process %d: %w", pid, err)
	}
	usage.CPU += time.Duration(cpu.Nano())
	return usage, nil
}
