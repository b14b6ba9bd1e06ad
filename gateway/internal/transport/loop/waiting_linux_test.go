package loop

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sys/unix"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
)

// stoppedClock is a loop with sockets, whose clock only the test moves.
type stoppedClock struct {
	*Loop
	clients []int // the other ends of conns
	buffer  []byte
}

func newStoppedClock(t *testing.T, clients int) *stoppedClock {
	t.Helper()
	s := idleServer(t, 1)
	s.Limits = limit.New(metrics.New(), config.Default.Limits)
	l := &stoppedClock{Loop: s.Loops[0], buffer: make([]byte, 1<<20)}
	l.now = time.Second
	for range clients {
		l.clients = append(l.clients, connect(t, l.Loop, nil))
	}
	return l
}

// received returns what has reached a client since the last call.
func (l *stoppedClock) received(client int) []byte {
	n, _ := unix.Read(l.clients[client], l.buffer)
	return l.buffer[:max(n, 0)]
}

func (l *stoppedClock) publish(message []byte, delay time.Duration, to ...*Conn) {
	span := l.Raw(message)
	for _, c := range to {
		c.QueuePublication(span, delay)
	}
}

func TestPublicationsAreSentOnceInADelayAndTheFirstAtOnce(t *testing.T) {
	l := newStoppedClock(t, 1)
	published := map[int]string{0: "a", 1: "b", 19: "c", 22: "d", 64: "e", 65: "f"} // by the millisecond
	want := map[int]string{0: "a", 21: "bc", 42: "d", 64: "e", 85: "f"}
	for now := range 200 {
		if message, ok := published[now]; ok {
			l.publish([]byte(message), 20*time.Millisecond, l.conns...)
		}
		l.flush()
		if got := string(l.received(0)); got != want[now] {
			t.Errorf("got %q after %d ms, want %q", got, now, want[now])
		}
		l.now += time.Millisecond
	}
	if sends := l.stats.sends.Load(); int(sends) != len(want) {
		t.Errorf("%d sends were counted, want %d", sends, len(want))
	}
}

func TestOnlyOutputThatWaitsSetsTheAlarm(t *testing.T) {
	l := newStoppedClock(t, 1)
	for range 3 {
		l.publish([]byte("a"), time.Second, l.conns...)
		l.flush()
		l.now += 2 * time.Second
	}
	if l.delays.alarm != 0 || len(l.arena) > 0 {
		t.Errorf("the alarm was set for %v, and %d bytes are kept", l.delays.alarm, len(l.arena))
	}
}

func TestWaitingOutputStaysSharedAndWaitsWhateverOthersAreSent(t *testing.T) {
	const subscribers, rounds = 100, 300
	l := newStoppedClock(t, 1+subscribers)
	var want []byte
	for n := range rounds {
		message := fmt.Appendf(nil, "%100d", n)
		want = append(want, message...)
		l.conns[0].Write(make([]byte, 50_000))
		l.publish(message, time.Second, l.conns[1:]...)
		l.flush()
		l.received(0)
		if memory := l.outputMemory(); memory > flushAtBytes+200_000 {
			t.Fatalf("%d bytes are kept for %d that wait", memory, len(want))
		}
	}
	for i, c := range l.conns[1:] {
		if got := l.received(1 + i); !bytes.Equal(got, want[:100]) || c.out != l.conns[1].out {
			t.Fatalf("subscriber %d has got %d bytes, and its list is %v and not %v", i, len(got), c.out, l.conns[1].out)
		}
	}
	l.now += 2 * time.Second
	l.flush()
	for i := range subscribers {
		if got := l.received(1 + i); !bytes.Equal(got, want[100:]) {
			t.Fatalf("subscriber %d got %d bytes that are not the %d published", i, len(got), len(want)-100)
		}
	}
}

func TestOutputThatWouldPassALimitIsSentEarly(t *testing.T) {
	for name, c := range map[string]struct {
		clients, pending, total, most int
	}{
		"by default":       {1, 4 << 20, 512 << 20, mostWaiting},
		"for one client":   {1, 10_000, 512 << 20, 5000},
		"for all together": {100, 4 << 20, 2 << 20, 2 << 20},
	} {
		t.Run(name, func(t *testing.T) {
			l := newStoppedClock(t, c.clients)
			l.server.Limits.PendingBytes.Max, l.server.Limits.TotalPendingBytes.Max = c.pending, c.total
			waiting, most := 0, 0
			for range 200 {
				for i, conn := range l.conns {
					l.publish(make([]byte, 1000), time.Second, conn)
					l.flush()
					waiting += 1000 - len(l.received(i))
					most = max(most, waiting)
				}
			}
			if most > c.most || most < c.most/3 {
				t.Errorf("at most %d bytes waited, want up to %d", most, c.most)
			}
		})
	}
}

func TestASlowReaderGetsNothingThatWaitedBehindWhatItLoses(t *testing.T) {
	l := newStoppedClock(t, 1)
	c := l.conns[0]
	for c.backlog == nil {
		c.Write(make([]byte, chunkSize))
		l.flush()
	}
	for _, message := range []string{"in the backlog", "waiting"} {
		l.publish([]byte(message), time.Second, c)
		l.flush()
	}
	c.evict(l.server.Limits.TotalPendingBytes)
	l.flush()
	var got []byte
	for c.backlog != nil {
		got = append(got, l.received(0)...)
		c.sendBacklog()
	}
	got = bytes.TrimLeft(append(got, l.received(0)...), "\x00")
	if dropped := l.stats.dropped.Load(); !bytes.HasPrefix(got, []byte{0x88}) || dropped != 2 {
		t.Errorf("got %q and %d dropped messages, want a close frame and 2", got, dropped)
	}
}

// Topics have different delays, replies come between, and the clock wraps around.
func TestEachClientGetsItsOutputInOrderAndInTime(t *testing.T) {
	type message struct {
		text []byte
		due  time.Duration
	}
	random, l := rand.New(rand.NewPCG(3, 4)), newStoppedClock(t, 17)
	l.now = 1<<32*time.Millisecond - time.Second
	delays := []time.Duration{3 * time.Millisecond, 40 * time.Millisecond, 200 * time.Millisecond, 200 * time.Millisecond}
	owed, messages := make([][]message, 16), 0
	for round := range 4000 {
		for range random.IntN(4) * min(3500-round, 1) {
			text := fmt.Append(nil, round, bytes.Repeat([]byte{'.'}, random.IntN(20)))
			span, topic, replied := l.Raw(text), min(random.IntN(40), 3), random.IntN(1000)
			for i := range owed {
				switch delay := delays[topic]; {
				case i == replied:
					l.conns[i].Queue(span)
					owed[i] = append(owed[i], message{text, l.now})
				case i>>topic&1 == 1:
					l.conns[i].QueuePublication(span, delay)
					owed[i] = append(owed[i], message{text, l.now + delay + delay/stepsPerDelay + time.Millisecond})
				}
			}
		}
		l.conns[16].Write(make([]byte, random.IntN(40_000))) // so that the arena is compacted often
		l.flush()
		l.received(16)
		for i := range owed {
			for got := l.received(i); len(got) > 0; messages++ {
				rest, ok := bytes.CutPrefix(got, owed[i][0].text)
				if !ok {
					t.Fatalf("client %d got %.40q, want %q", i, got, owed[i][0].text)
				}
				got, owed[i] = rest, owed[i][1:]
			}
			for _, m := range owed[i] {
				if m.due <= l.now {
					t.Fatalf("client %d has not got %q in round %d", i, m.text, round)
				}
			}
		}
		l.now += time.Duration(random.IntN(1500)) * time.Microsecond
	}
	if sent := l.stats.sent.Load(); int(sent) != messages || messages == 0 || l.outputMemory() > 0 {
		t.Errorf("%d messages were counted and %d received, and %d bytes are kept", sent, messages, l.outputMemory())
	}
}

// The clock of rests wraps around after 49.7 days, and its signed form after half of that.
func TestAConnectionThatWasIdleForWeeksWaitsNoLongerThanTheDelay(t *testing.T) {
	const delay, wrap = 20 * time.Millisecond, 1 << 32 * time.Millisecond
	l := newStoppedClock(t, 1)
	for idle, want := range map[time.Duration]time.Duration{
		wrap / 2: 0, wrap/2 + delay: 0, wrap/2 + 2*delay: 0, wrap - time.Second: 0, wrap + 2*delay: 0,
		wrap + time.Millisecond: delay, // the old rest seems to go on
	} {
		l.now += time.Second
		l.publish([]byte("a"), delay, l.conns...)
		l.flush()
		l.received(0)
		l.now += idle
		l.publish([]byte("b"), delay, l.conns...)
		published := l.now
		l.flush()
		if len(l.delays.waiters) > 0 {
			l.now = l.delays.alarm
			l.flush()
		}
		if got := string(l.received(0)); got != "b" || l.now-published != want {
			t.Errorf("after %v: got %q with a wait of %v, want %v", idle, got, l.now-published, want)
		}
	}
}

func TestABurstsMemoryIsGivenBackWhileOtherOutputKeepsWaiting(t *testing.T) {
	const clients, delay = 200, 100 * time.Millisecond
	l := newStoppedClock(t, clients)
	for _, size := range []int{1, mostWaiting - 1} {
		for _, c := range l.conns[2:] {
			l.publish(make([]byte, size), delay, c)
			l.flush()
		}
	}
	if len(l.arena) < 8*flushAtBytes {
		t.Fatalf("only %d bytes wait", len(l.arena))
	}
	for round := range 300 {
		l.publish([]byte("a"), delay, l.conns[:min(1+round/50, 2)]...) // their rests overlap
		l.flush()
		l.now += time.Millisecond
	}
	if kept := cap(l.arena); kept > 4*flushAtBytes || len(l.delays.waiters) == 0 {
		t.Errorf("%d bytes are kept for %d waiters", kept, len(l.delays.waiters))
	}
}

func TestSubscribersThatCameAtDifferentTimesSoonShareTheirBatches(t *testing.T) {
	const clients, settling, counted = 20, 70, 10 // the last two in rests
	for _, delay := range []time.Duration{20 * time.Millisecond, 50 * time.Millisecond, 100 * time.Millisecond} {
		l := newStoppedClock(t, clients)
		for _, c := range l.conns {
			c.deflate, c.marks = true, c.marks|takesRecords
		}
		lastSend, before := make([]time.Duration, clients), int64(0)
		batches := &counter{}
		l.server.batchesCompressed = batches
		for since := time.Duration(0); since < (settling+counted)*delay; since += time.Millisecond {
			if since == settling*delay {
				before = batches.count
			}
			span := l.Record(fmt.Append(nil, since))
			for _, c := range l.conns[:min(1+int(since*clients/delay), clients)] {
				c.QueuePublication(span, delay)
			}
			l.flush()
			for i, c := range l.conns {
				if c.unsent > 0 || len(l.received(i)) == 0 {
					continue
				}
				if rest := l.now - lastSend[i]; lastSend[i] > 0 && (rest < delay || rest > delay+delay/stepsPerDelay+time.Millisecond) {
					t.Fatalf("a rest of %v with a delay of %v", rest, delay)
				}
				lastSend[i] = l.now
			}
			l.now += time.Millisecond
		}
		if got := batches.count - before; got < counted-1 || got > counted {
			t.Errorf("%d batches were compressed in %d delays of %v", got, counted, delay)
		}
	}
}

// counter is a metric that a test can read.
type counter struct {
	prometheus.Counter
	count int64
}

func (c *counter) Inc() { c.count++ }
