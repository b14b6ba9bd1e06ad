package main

import "testing"

func TestTheCollectorIsEagerOnlyWhileTheHeapGrows(t *testing.T) {
	const mib = 1 << 20
	p := pacer{headroom: minHeadroom}
	expect := func(when string, live uint64, want int) {
		t.Helper()
		if got := p.percent(live, live); got != want {
			t.Errorf("%s: GOGC is %d, want %d", when, got, want)
		}
	}
	expect("an empty heap", 0, 125)
	expect("a small heap", 10*mib, 50)
	expect("a new high", 100*mib, growingPercent)
	for range growingFor - 1 {
		expect("soon after", 100*mib, growingPercent)
	}
	for _, live := range []uint64{100, 80, 103, 60, 101} {
		expect("wavering", live*mib, steadyPercent)
	}
	expect("clients have left", 20*mib, steadyPercent)
	expect("they return", 50*mib, growingPercent)

	p = pacer{headroom: tlsHeadroom}
	expect("a small heap under TLS", 10*mib, 200)
	expect("a new high under TLS", 100*mib, growingPercent)
}

func TestMemoryWithoutPointersEarnsLessGarbage(t *testing.T) {
	const mib = 1 << 20
	for heap, want := range map[[2]uint64]int{{30, 0}: 100, {100, 20}: 52, {200, 0}: 25, {200, 40}: 40, {100, 100}: 100, {100, 200}: 100} {
		live, scanned := heap[0]*mib, heap[1]*mib
		p := pacer{headroom: minHeadroom, highest: live}
		if got := p.percent(live, scanned); got != want {
			t.Errorf("with %d of %d MiB to scan GOGC is %d, want %d", heap[1], heap[0], got, want)
		}
	}
}
