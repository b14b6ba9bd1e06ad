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
	const live = 100 << 20
	p := pacer{headroom: minHeadroom, highest: live}
	for scanned, want := range map[uint64]int{0: 25, live / 5: 40, live: 100, 2 * live: 100} {
		if got := p.percent(live, scanned); got != want {
			t.Errorf("with %d bytes to scan GOGC is %d, want %d", scanned, got, want)
		}
	}
}
