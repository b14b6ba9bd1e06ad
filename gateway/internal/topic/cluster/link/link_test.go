package link

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

// end is one side of a link, with the frames that it has sent and that have not arrived.
type end struct {
	*Link
	records       Records
	written, read [][]byte
	wire          [][]byte
}

func (e *end) flush(maxData int) {
	for {
		d := e.Draft(maxData)
		d.Store()
		if !d.Due {
			return
		}
		e.wire = append(e.wire, d.AppendFrame(nil))
	}
}

func (e *end) receive(t *testing.T, raw []byte) {
	f, ok := Parse(raw)
	if !ok {
		t.Fatalf("cannot parse %x", raw)
	}
	e.Receive(f)
}

// take handles at most count of the records that have arrived.
func (e *end) take(count int) {
	handle := func(record []byte) bool {
		count--
		if count >= 0 {
			e.read = append(e.read, record)
		}
		return count >= 0
	}
	for more := e.records.Feed(nil, handle); more && e.Unread(); {
		more = e.records.Feed(e.Read(), handle)
	}
}

func TestRecordsArriveOnceAndInOrderWhateverBefallsTheFrames(t *testing.T) {
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 0))
		source := rand.NewChaCha8([32]byte{byte(seed)})
		ends := [2]*end{{Link: New(1)}, {Link: New(1)}}
		maxData := []int{50, 1000, 64 << 10}[seed%3]
		for range 300 {
			side := random.IntN(2)
			e, other := ends[side], ends[1-side]
			switch action := random.IntN(12); {
			case action < 3:
				record := make([]byte, random.IntN(3*maxData)>>random.IntN(10))
				_, _ = source.Read(record)
				e.Write(record[:len(record)/2], record[len(record)/2:])
				e.written = append(e.written, record)
			case action < 5:
				e.flush(maxData)
			case action < 6:
				e.Tick()
			case action >= 10:
				e.take(random.IntN(4))
			case len(e.wire) > 0:
				i := random.IntN(len(e.wire)) >> random.IntN(5)
				if action != 6 { // lost
					other.receive(t, e.wire[i])
				}
				if action != 7 { // repeated
					e.wire = slices.Delete(e.wire, i, i+1)
				}
			}
		}
		for range 10 { // the network is sound again
			for side, e := range ends {
				e.Tick()
				e.flush(maxData)
				for _, raw := range e.wire {
					ends[1-side].receive(t, raw)
				}
				e.wire = nil
				ends[1-side].take(len(e.written))
			}
		}
		for side, e := range ends {
			if got := ends[1-side].read; !slices.EqualFunc(got, e.written, bytes.Equal) || e.Unacked() != 0 {
				t.Fatalf("seed %d: %d of %d records arrived, and %d bytes are unacknowledged", seed, len(got), len(e.written), e.Unacked())
			}
		}
	}
}

func TestASenderStopsAtItsWindow(t *testing.T) {
	for _, maxData := range []int{10, 64 << 10} {
		e := end{Link: New(1)}
		e.Write(nil, make([]byte, 2*windowBytes))
		e.flush(maxData)
		if sent := e.Unacked() - e.Unsent(); sent != min(windowBytes, windowFrames*maxData) {
			t.Errorf("%d bytes were sent in %d frames", sent, len(e.wire))
		}
	}
}

func TestOnlyWhatIsReadIsAcknowledged(t *testing.T) {
	sender, receiver := &end{Link: New(1)}, &end{Link: New(1)}
	exchange := func() {
		for _, pair := range [][2]*end{{sender, receiver}, {receiver, sender}} {
			from, to := pair[0], pair[1]
			from.Tick()
			from.flush(64 << 10)
			for _, raw := range from.wire {
				to.receive(t, raw)
			}
			from.wire = nil
		}
	}
	sender.Write(nil, make([]byte, 2*windowBytes))
	exchange()
	exchange()
	if acked, _ := sender.Progress(); acked != 0 || receiver.received != windowBytes {
		t.Fatalf("%d bytes have arrived, and %d are acknowledged", receiver.received, acked)
	}
	receiver.take(1)
	exchange()
	if acked, _ := sender.Progress(); acked != windowBytes {
		t.Fatalf("%d bytes are acknowledged", acked)
	}
}
