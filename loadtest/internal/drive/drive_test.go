package drive

import (
	"cmp"
	"net/netip"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/client"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/wire"
)

func TestAStampSurvivesAsLetters(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sent := stamp{
			room: rapid.Uint32Max(maxRooms).Draw(t, "room"), sender: rapid.Uint8().Draw(t, "sender"),
			number: rapid.Uint32().Draw(t, "number"), slot: rapid.Uint16().Draw(t, "slot"),
			time: rapid.Int64Range(0, 1<<62).Draw(t, "time"),
		}
		age := time.Duration(rapid.Int64Range(-1e12, 1e14).Draw(t, "age"))
		payload := make([]byte, stampSize)
		sent.put(payload)
		got, ok := readStamp(payload)
		if !ok || got.age(sent.time+int64(age)) != age || strings.Trim(string(payload[1:]), "ABCDEFGHIJKLMNOP") != "" {
			t.Fatalf("%s reads as %+v", payload, got)
		}
		got.time = sent.time
		if got != sent {
			t.Fatalf("got %+v, want %+v", got, sent)
		}
	})
}

func TestACursorJudgesArrivalsAsASetOfThemWould(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var c cursor
		seen, highest := map[uint32]bool{}, uint32(0)
		for _, number := range rapid.SliceOf(rapid.Uint32Max(30)).Draw(t, "arrivals") {
			want := inOrder
			if seen[number] {
				want = repeated
			} else if number < highest {
				want = reordered
			}
			if got := c.accept(number); got != want {
				t.Fatalf("%d is %v, want %v", number, got, want)
			}
			seen[number], highest = true, max(highest, number)
		}
	})
}

func TestALimitIsExplainedBeforeItIsHit(t *testing.T) {
	targets := []*client.Target{{Route: wire.Route{Remote: netip.MustParseAddrPort("127.0.0.1:1")}}}
	two := []netip.Addr{netip.MustParseAddr("127.0.0.1"), netip.MustParseAddr("127.0.0.2")}
	for _, test := range []struct {
		plan        Config
		machine     machine
		note, fails string
	}{
		{plan: Config{Connections: 2000}, machine: machine{1024, 28000}, fails: "ulimit -n"},
		{plan: Config{Connections: 2000}, machine: machine{20000, 1500}, fails: "add a --source"},
		{plan: Config{Connections: 2000, Sources: two}, machine: machine{20000, 1500}},
		{plan: Config{}, machine: machine{1024, 28000}, note: "Lowered to 888 connections"},
		{plan: Config{Workload: "burst"}, machine: machine{1024, 28000}, note: "Lowered to 891 connections"},
	} {
		test.plan.Workload, test.plan.Loops = cmp.Or(test.plan.Workload, "idle"), 1
		p, err := complete(Plan{Config: test.plan})
		if err != nil {
			t.Fatal(err)
		}
		notes, err := p.fit(test.machine, targets)
		if (err == nil) != (test.fails == "") || (err != nil && !strings.Contains(err.Error(), test.fails)) ||
			(len(notes) == 0) != (test.note == "") || !strings.Contains(strings.Join(notes, ""), test.note) {
			t.Errorf("%+v: notes %q, error %v", test, notes, err)
		}
	}
}

// subscriber returns a worker with one member, and a function that delivers a message to it.
func subscriber(tb testing.TB, protocol string) (*worker, func(number uint32)) {
	p, err := complete(Plan{Config: Config{Workload: "single", Protocol: protocol, Connections: 1, Rate: 1, Loops: 1}})
	if err != nil {
		tb.Fatal(err)
	}
	targets := []*client.Target{{}}
	r := &run{plan: p, targets: targets, senderTargets: targets}
	if err := r.start(); err != nil {
		tb.Fatal(err)
	}
	r.stop()
	w := r.workers[0]
	payload := p.payloads.append(nil, stamp{})[1:]
	return w, func(number uint32) {
		stamp{number: number}.put(payload)
		if !w.members[0].Deliver(payload) {
			tb.Fatal("the delivery was turned down")
		}
	}
}

func TestIcepeakMaySkipValuesButNotGoBack(t *testing.T) {
	w, deliver := subscriber(t, "icepeak")
	for _, number := range []uint32{0, 4, 2} {
		deliver(number)
	}
	if got := w.counters; got.Delivered != 2 || got.Superseded != 3 || !got.Faults.Any() {
		t.Errorf("got %+v", got)
	}
}

func TestCheckingADeliveryAllocatesNothing(t *testing.T) {
	w, deliver := subscriber(t, "signal")
	if n := testing.AllocsPerRun(1000, func() { deliver(uint32(w.counters.Delivered)) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkDeliver(b *testing.B) {
	w, deliver := subscriber(b, "signal")
	for b.Loop() {
		deliver(uint32(w.counters.Delivered))
	}
}
