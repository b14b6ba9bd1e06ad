package loop

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
)

// idleServer returns loops that are ready to serve. Nothing runs them or sends them
// ticks, so all that happens to them is the test's doing.
func idleServer(t *testing.T, loops int) *Server {
	t.Helper()
	s := New(Options{LoopCount: loops, Limits: new(limit.Set), Metrics: metrics.New(), Log: slog.New(slog.DiscardHandler)})
	s.spareProcessor = true
	if err := s.openPollers(); err != nil {
		t.Fatal(err)
	}
	s.listeners = []*Listener{{}} // the one that all connections came through
	for _, l := range s.Loops {
		l.endBatch()
		t.Cleanup(l.poller.Close)
	}
	return s
}

// scripted is a session that calls a function for each message.
type scripted struct {
	conn *Conn
	run  func(*Conn, []byte)
}

func (s scripted) Message(data []byte, _ bool) { s.run(s.conn, data) }
func (scripted) Closed()                       {}

// connect opens a WebSocket on l, and returns the client's descriptor.
func connect(t *testing.T, l *Loop, run func(*Conn, []byte)) (client int) {
	t.Helper()
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = unix.Close(pair[0]), unix.Close(pair[1]) })
	c := &Conn{loop: l, fd: int32(pair[0]), phase: phaseSocket, endpoint: &Endpoint{MaxBytes: 1}}
	c.session = scripted{c, run}
	l.add(c)
	c.watch()
	return pair[1]
}

// oneByte is a client's text message.
var oneByte = []byte("\x81\x81\x00\x00\x00\x00x")

// signals returns the count of each of the process's eventfds. A loop never reads its own, so that counts its wake-ups.
func signals() map[string]int {
	counts := map[string]int{}
	files, _ := filepath.Glob("/proc/self/fdinfo/*")
	for _, file := range files {
		info, _ := os.ReadFile(file) // the descriptor of the listing has gone
		if _, text, found := strings.Cut(string(info), "eventfd-count:"); found {
			var count int
			_, _ = fmt.Sscanf(text, "%x", &count)
			counts[file] = count
		}
	}
	return counts
}

func TestABurstWakesEachOtherLoopOnce(t *testing.T) {
	const loops, messages = 16, 500
	foreign := signals()
	s := idleServer(t, loops)
	sender, others := s.Loops[0], s.Loops[1:]
	delivered := 0
	// The other loops are as quick as can be: one that has been woken is asleep again before the next message.
	runWoken := func() {
		for _, l := range others {
			if l.tasks.awake.Load() {
				for l.runNext() {
				}
				l.endBatch()
			}
		}
	}
	client := connect(t, sender, func(*Conn, []byte) {
		for range messages {
			for _, l := range others {
				sender.Handover().Post(l, Func(func(*Loop) { delivered++ }), 0)
			}
			runWoken()
		}
		s.stopping.Store(true)
	})
	if _, err := unix.Write(client, oneByte); err != nil {
		t.Fatal(err)
	}
	if err := sender.serve(); err != nil {
		t.Fatal(err)
	}
	runWoken()
	if delivered != messages*len(others) {
		t.Errorf("%d deliveries", delivered)
	}
	woken := 0
	for file, count := range signals() {
		if _, isForeign := foreign[file]; !isForeign && count > 0 {
			woken++
			if count != 1 {
				t.Errorf("a loop was woken %d times", count)
			}
		}
	}
	if woken != loops { // the sender wakes itself, to find the end of its batch
		t.Errorf("%d loops were woken", woken)
	}
}

// Collecting garbage competes with a loop for its core, which shows in the slowest deliveries.
func TestSmallBatchesMakeNoGarbage(t *testing.T) {
	const rounds = 200
	for _, size := range []int{1, smallBatch - 1, smallBatch, 20} {
		s := idleServer(t, 1)
		l, clients, reply := s.Loops[0], make([]int, size), make([]byte, 1024)
		sendAll := func() {
			for _, client := range clients {
				_, _ = unix.Read(client, reply) // there is none at first
				if _, err := unix.Write(client, oneByte); err != nil {
					t.Fatal(err)
				}
			}
		}
		// The last message of each round has the end of its batch start the next round.
		left := 0
		next := Func(func(*Loop) { sendAll() })
		for i := range clients {
			clients[i] = connect(t, l, func(c *Conn, data []byte) {
				c.Send(data)
				left--
				if left == 0 {
					s.stopping.Store(true)
				} else if left%size == 0 {
					l.Post(next, 0)
				}
			})
		}
		run := func() {
			left = rounds * size
			s.stopping.Store(false)
			sendAll()
			if err := l.serve(); err != nil || left > 0 {
				t.Fatalf("%d messages were left: %v", left, err)
			}
		}
		// The count is the whole process's, and the loop's buffers grow at first. Garbage of the loop's would be in every run.
		fewest := testing.AllocsPerRun(1, run)
		for i := 0; fewest > 0 && i < 10; i++ {
			fewest = min(fewest, testing.AllocsPerRun(1, run))
		}
		if fewest > 0 {
			t.Errorf("%v allocations in %d batches of %d", fewest, rounds, size)
		}
	}
}
