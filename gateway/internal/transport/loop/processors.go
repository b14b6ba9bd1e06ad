package loop

import (
	"runtime"
	"sync"
)

// A loop keeps one of Go's processors while it waits in the kernel. If that
// leaves none idle, the runtime's monitor thread takes the processor away at
// every wait and then polls rapidly, which at a light load costs nearly as much
// as the messages do. So with a loop for each processor, GOMAXPROCS is raised by
// one while the loops run. The extra processor is idle nearly all the time, and
// adds no work to count against a CPU limit.
var processors struct {
	sync.Mutex
	servers int // those that depend on the raise
	before  int
}

// Processors returns GOMAXPROCS without the spare processor. Go derives it from
// the process's CPUs and its cgroup's CPU limit.
func Processors() int {
	processors.Lock()
	defer processors.Unlock()
	if processors.servers > 0 {
		return processors.before
	}
	return runtime.GOMAXPROCS(0)
}

// addSpareProcessor raises GOMAXPROCS until undo, if that leaves one processor
// over for this many loops.
func addSpareProcessor(loops int) (undo func()) {
	processors.Lock()
	defer processors.Unlock()
	if processors.servers == 0 {
		processors.before = runtime.GOMAXPROCS(0)
	}
	if loops != processors.before {
		return func() {}
	}
	processors.servers++
	runtime.GOMAXPROCS(loops + 1)
	return removeSpareProcessor
}

func removeSpareProcessor() {
	processors.Lock()
	defer processors.Unlock()
	processors.servers--
	if processors.servers > 0 || runtime.GOMAXPROCS(0) != processors.before+1 {
		return // still needed, or the program has set a value of its own
	}
	// Only the default follows changes of the CPU limit, so prefer it.
	runtime.SetDefaultGOMAXPROCS()
	if runtime.GOMAXPROCS(0) != processors.before {
		runtime.GOMAXPROCS(processors.before)
	}
}
