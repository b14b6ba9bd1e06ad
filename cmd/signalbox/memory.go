package main

import (
	"context"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"syscall"
	"time"
)

const (
	memoryCheckInterval = time.Second
	// The process counts as quiet while it uses less than 1/quietShare of a core.
	quietShare = 20
	// Releasing takes about 1/releaseShare of the time at most.
	releaseShare = 100
	// minGarbage is the smallest amount allocated that is worth a release.
	minGarbage = 1 << 20
)

// releaseMemory gives garbage back to the system whenever the process goes
// quiet. Go collects only as the heap grows, or every two minutes, so a gateway
// of idle connections would keep what their arrival or a burst left behind.
// This is process-wide, and so the command's business and not the library's.
func releaseMemory(ctx context.Context) {
	samples := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"}}
	var released uint64 // the bytes allocated up to the last release
	for pause := memoryCheckInterval; ctx.Err() == nil; {
		before := cpuTime()
		time.Sleep(pause)
		quiet := cpuTime()-before < pause/quietShare
		pause = memoryCheckInterval
		metrics.Read(samples)
		if allocated, live := samples[0].Value.Uint64(), samples[1].Value.Uint64(); quiet && allocated-released > max(minGarbage, live/32) {
			start := cpuTime()
			release()
			released, pause = allocated, max(pause, min((cpuTime()-start)*releaseShare, time.Minute))
		}
	}
}

// release collects twice, because the first only moves pooled buffers aside.
func release() {
	runtime.GC()
	debug.FreeOSMemory()
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // cannot fail with these arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
