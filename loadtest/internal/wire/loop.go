// Package wire is the generator's event loop: non-blocking TCP and TLS client connections, batched reads and writes,
// and one precise timer. It knows no protocol.
//
// It is not built on gnet, whose client dials on a goroutine and has no timer on the loop: a fixed-rate run has to
// send within microseconds of its schedule.
package wire

import (
	"fmt"
	"sync"
	"time"
)

const (
	// readSize is the most that one connection reads in one batch. It is no power of two, so that the buffers of a
	// batch do not compete for the same cache lines.
	readSize      = 32<<10 + 320
	tlsRecordSize = 16 << 10
	// batchSize keeps a busy loop from holding back its corked writes and its timer for long.
	batchSize = 128
)

var epoch = time.Now()

// Now returns Unix nanoseconds that never step. Processes on one machine agree on it.
func Now() int64 { return epoch.UnixNano() + int64(time.Since(epoch)) }

// A Loop serves connections on one goroutine. Only Post, Call, Reserve and Stop may be used from other goroutines.
type Loop struct {
	poller  *poller
	batcher *batcher
	tick    func() (next int64)
	done    chan struct{}

	mu    sync.Mutex
	tasks []func()

	// Owned by the loop.
	conns     []*Conn // by descriptor
	corked    []*Conn
	transfers []transfer // of the batch being read or written
	buffer    []byte     // readSize bytes for each read of a batch
	decrypted []byte
	stopping  bool
	ReadAt    int64         // when the data now being handled was read
	Waited    time.Duration // adds up the time with nothing to do
	Received  int64         // adds up the bytes that Counted connections have read
	Scratch   []byte        // for handlers to build a message in; one for all of them stays in the cache
}

// Start runs a new loop. It calls tick after each batch of events, and no later than the time that tick last
// returned; zero asks for no timer.
func Start(tick func() (next int64)) (*Loop, error) {
	p, err := newPoller()
	if err != nil {
		return nil, fmt.Errorf("start an event loop: %w", err)
	}
	l := &Loop{
		poller: p, batcher: newBatcher(), tick: tick, done: make(chan struct{}),
		buffer: make([]byte, batchSize*readSize), decrypted: make([]byte, tlsRecordSize),
	}
	go l.run()
	return l, nil
}

// Post runs fn on the loop, after everything posted before it.
func (l *Loop) Post(fn func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tasks = append(l.tasks, fn)
	if len(l.tasks) == 1 {
		l.poller.wake()
	}
}

// Call runs fn on the loop and waits for it.
func (l *Loop) Call(fn func()) {
	done := make(chan struct{})
	l.Post(func() { fn(); close(done) })
	<-done
}

// Stop resets every connection, without telling its handler, and ends the loop. Nothing may be posted afterwards.
func (l *Loop) Stop() {
	l.Post(func() { l.stopping = true })
	<-l.done
}

func (l *Loop) run() {
	defer close(l.done)
	events := make([]event, 0, batchSize)
	for next := int64(0); !l.stopping; l.flush() {
		l.dispatch(l.wait(events, next))
		next = l.tick()
	}
	for _, c := range l.conns {
		if c != nil {
			c.Close()
		}
	}
	l.poller.close()
	l.batcher.close()
}

// wait asks first without blocking, so that fetching events which are already there counts as work.
func (l *Loop) wait(events []event, until int64) []event {
	events = l.poller.wait(events, 0)
	if len(events) > 0 {
		return events
	}
	start, timeout := Now(), time.Duration(-1)
	if until != 0 {
		timeout = time.Duration(max(until-start, 0))
	}
	events = l.poller.wait(events, timeout)
	l.Waited += time.Duration(Now() - start)
	return events
}

// dispatch reads from all readable connections at once, and then runs the tasks that were posted.
func (l *Loop) dispatch(events []event) {
	reads, woken := l.transfers[:0], false
	for _, e := range events {
		if e.fd == wakeEvent {
			woken = true
			continue
		}
		c := l.conns[e.fd]
		if c == nil {
			continue
		}
		c.hungUp = c.hungUp || e.hungUp
		if e.readable {
			reads = append(reads, transfer{conn: c, data: l.buffer[len(reads)*readSize:][:readSize]})
		}
		if e.writable {
			c.cork()
		}
	}
	l.transfers = reads
	l.batcher.transfer(opRead, reads)
	l.ReadAt = Now()
	for i := range reads {
		reads[i].conn.received(&reads[i])
	}
	if woken {
		l.runTasks()
	}
}

func (l *Loop) runTasks() {
	l.mu.Lock()
	tasks := l.tasks
	l.tasks = nil
	l.mu.Unlock()
	for _, task := range tasks {
		task()
	}
}

// flush gives each connection with output one write.
func (l *Loop) flush() {
	for done := 0; done < len(l.corked); { // a failed write may cork more
		batch := l.corked[done:min(done+batchSize, len(l.corked))]
		done += len(batch)
		l.write(batch)
	}
	l.corked = l.corked[:0]
}

func (l *Loop) write(batch []*Conn) {
	// A failed TLS handshake runs a handler, which may close other connections of the batch.
	for _, c := range batch {
		c.uncork()
	}
	writes := l.transfers[:0]
	for _, c := range batch {
		if !c.closed && len(c.out) > 0 {
			writes = append(writes, transfer{conn: c, data: c.out})
		}
	}
	l.transfers = writes
	l.batcher.transfer(opWrite, writes)
	for i := range writes {
		writes[i].conn.sent(&writes[i])
	}
}

// wakeEvent stands in event.fd when the loop was woken for its task queue.
const wakeEvent = -1

type event struct {
	fd                 int
	readable, writable bool
	hungUp             bool // the peer has closed or reset the connection, perhaps after more data
}
