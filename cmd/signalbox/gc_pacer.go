package main

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// minHeadroom is the garbage that any heap may gather between collections.
	minHeadroom = 5 << 20
	// tlsHeadroom replaces it under TLS, where crypto/tls leaves over 30 KB of garbage for each handshake.
	tlsHeadroom = 20 << 20
	// The GOGC values for a heap that is large enough: one while the live heap is growing, and one otherwise.
	growingPercent = 20
	steadyPercent  = 100
	// growingFor is for how many collections after a new peak the heap counts as growing.
	growingFor = 8
	// Memory without pointers costs a collection next to nothing, so it earns no more garbage than plainHeadroom, or
	// plainPercent of its size. The history's cache and JetStream's buffers are such, and the more garbage may gather, the
	// more of those buffers there are.
	plainHeadroom, plainPercent = 32 << 20, 25
)

// pacer decides how much garbage may gather before the next collection.
//
// Go's collector does not compact, so the long-lived objects of new clients pin pages that otherwise hold garbage.
// Collecting sooner while the heap grows packs it closer. Only a new high counts as growth, which bounds the extra
// work.
type pacer struct {
	headroom uint64
	highest  uint64
	growing  int // collections
}

// percent returns GOGC for a heap of live bytes, of which scanned have pointers.
func (p *pacer) percent(live, scanned uint64) int {
	if live > p.highest+p.highest/25 {
		p.highest, p.growing = live, growingFor
	}
	plain := live - min(scanned, live)
	earning := live - plain + max(min(plain, plainHeadroom), plain*plainPercent/100)
	percent := int(steadyPercent * earning / max(live, 1))
	if p.growing > 0 {
		p.growing--
		percent = growingPercent
	}
	p.highest = min(p.highest, 2*live) // after clients have left, their return is growth again
	// Go also keeps a heap of at least 4 MiB × GOGC/100.
	return max(percent, int(100*p.headroom/max(live, 4<<20)))
}

// paceCollector consults a pacer after each collection, unless GOGC is set.
func paceCollector(ctx context.Context, withTLS bool) {
	if os.Getenv("GOGC") != "" {
		return
	}
	heap := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/heap:bytes"}}
	collected := make(chan struct{}, 1)
	p := pacer{headroom: minHeadroom}
	if withTLS {
		p.headroom = tlsHeadroom
	}
	for current := steadyPercent; ctx.Err() == nil; {
		runtime.AddCleanup(new(*byte), func(c chan struct{}) { c <- struct{}{} }, collected)
		<-collected
		metrics.Read(heap)
		if percent := p.percent(heap[0].Value.Uint64(), heap[1].Value.Uint64()); percent != current {
			current = percent
			debug.SetGCPercent(percent)
		}
	}
}
