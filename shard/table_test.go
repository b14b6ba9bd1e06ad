package shard

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"unsafe"
)

type member uint64

func (m member) ID() uint64 { return uint64(m) }
func (m member) Home() int  { return int(m % 3) }
func (m member) Class() int { return int(m % 2) }

func join(table *Table[member], name Name, m member) *Seat[member] {
	seat, _ := table.Reserve(name, m, 0)
	table.Take(seat)
	return seat
}

func collect(t *testing.T, audiences []Audience[member]) (all []member) {
	for _, a := range audiences {
		a.Each(func(seat *Seat[member]) {
			m := seat.Member
			all = append(all, m)
			if m.Home() != a.Home() {
				t.Fatalf("%d is in the group of home %d", m, a.Home())
			}
		})
	}
	slices.Sort(all)
	return all
}

func TestTheTableAgreesWithAModel(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	present := map[Name]bool{}
	table := NewTable[member](func(name Name, now bool) {
		if present[name] == now {
			t.Fatalf("told twice that %v is %v", name, now)
		}
		present[name] = now
	})
	model := map[string]map[member]bool{}
	seats := make([]Seats[member], 100)

	for step := range 40_000 {
		m, name := member(random.IntN(len(seats))), Name{Text: fmt.Sprint(random.IntN(12))}
		filling := step/10_000%2 == 0 // so that topics pass the sizes at which they change shape
		if model[name.Text] == nil {
			model[name.Text] = map[member]bool{}
		}
		switch seat := seats[m].Get(name); {
		case (seat != nil) != model[name.Text][m]:
			t.Fatalf("the seat of %d in %v is %v", m, name, seat)
		case seat == nil && filling:
			seat = join(table, name, m)
			seats[m].Add(seat)
			model[name.Text][m] = true
		case seat != nil && (!filling || step%5 == 0):
			table.Leave(seat)
			seats[m].Remove(seat)
			delete(model[name.Text], m)
		}

		audiences, counts := table.Audience(nil, []byte(name.Text))
		want := slices.Sorted(maps.Keys(model[name.Text]))
		if got := collect(t, audiences); !slices.Equal(got, want) || counts.Total() != len(want) || present[name] != (len(want) > 0) {
			t.Fatalf("%v has %v, counted %v; want %v", name, got, counts, want)
		}
		sought := member(random.IntN(len(seats)))
		if _, found := table.Find([]byte(name.Text), sought.ID()); found != model[name.Text][sought] {
			t.Fatalf("finding %d in %v gave %v", sought, name, found)
		}
	}
	for i := range seats {
		for seat := range seats[i].All {
			table.Leave(seat)
		}
	}
	if topics, _ := table.Size(); topics != 0 || len(table.Names()) != 0 {
		t.Fatalf("%d empty topics were not freed", topics)
	}
}

func TestAnAudienceIsThoseWhoWereThere(t *testing.T) {
	table, name := NewTable[member](func(Name, bool) {}), Name{Text: "t"}
	leaver := join(table, name, 0)
	join(table, name, 3)
	newest := join(table, name, 6)
	audiences, _ := table.Audience(nil, []byte("t"))
	join(table, name, 9)
	table.Leave(leaver)
	if got := collect(t, audiences); !slices.Equal(got, []member{3, 6}) {
		t.Errorf("got %v", got)
	}
	if got := collect(t, []Audience[member]{audiences[0].Before(newest)}); !slices.Equal(got, []member{3}) {
		t.Errorf("before the newest got %v", got)
	}
}

// BenchmarkJoinAndLeave shows that neither depends on the topic's size.
func BenchmarkJoinAndLeave(b *testing.B) {
	for _, size := range []int{100, 100_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			table, name := NewTable[member](func(Name, bool) {}), Name{Text: "t"}
			seats := make([]*Seat[member], size)
			for i := range seats {
				seats[i] = join(table, name, member(i))
			}
			for i := 0; b.Loop(); i = (i + 1) % size {
				table.Leave(seats[i])
				seats[i] = join(table, name, member(i))
			}
		})
	}
}

func TestAReservedSeatHoldsItsTopicAndGetsNothing(t *testing.T) {
	present, name := false, Name{Text: "t"}
	table := NewTable[member](func(_ Name, now bool) { present = now })
	seat, _ := table.Reserve(name, 3, 0)
	before, counts := table.Audience(nil, []byte("t"))
	if _, found := table.Find([]byte("t"), 3); !present || found || counts.Total() != 0 || len(table.Page(nil, 1)) != 0 {
		t.Errorf("present: %t, found: %t, counts: %v", present, found, counts)
	}
	table.Take(seat)
	if got := collect(t, before); got != nil {
		t.Errorf("an earlier audience has %v", got)
	}
	other, _ := table.Reserve(name, 6, 0)
	table.Leave(other)
	after, counts := table.Audience(nil, []byte("t"))
	if got := collect(t, after); !slices.Equal(got, []member{3}) || counts.Total() != 1 {
		t.Errorf("got %v, counted %v", got, counts)
	}
	if size := unsafe.Sizeof(Seat[*struct{ member }]{}); size > 32 {
		t.Errorf("a seat takes %d bytes", size)
	}
}
