// Package proc reads what another process has used.
package proc

import (
	"os"
	"slices"
	"time"
)

// Usage is what a process and its descendants have used.
type Usage struct {
	// CPU is the user and system time of all their threads since they started.
	CPU time.Duration
	// Memory is their resident bytes. On Linux it leaves out mapped files, such as the program's own code.
	Memory int64
}

// Read returns the usage of each of some processes on this machine, with that of its descendants. A descendant that
// is listed itself counts only once. The caller never counts as a descendant, and neither do its own.
func Read(pids []int) ([]Usage, error) {
	if len(pids) == 0 {
		return nil, nil
	}
	children := childrenByParent()
	all := make([]Usage, len(pids))
	for i, pid := range pids {
		var err error
		all[i], err = readOne(pid)
		if err != nil {
			return nil, err
		}
		for queue := slices.Clone(children[pid]); len(queue) > 0; queue = queue[1:] {
			child := queue[0]
			if child == os.Getpid() || slices.Contains(pids, child) {
				continue
			}
			usage, _ := readOne(child) // it may just have ended
			all[i].CPU += usage.CPU
			all[i].Memory += usage.Memory
			queue = append(queue, children[child]...)
			delete(children, child) // a reused process id must not make a cycle
		}
	}
	return all, nil
}
