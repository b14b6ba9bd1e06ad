// Package wire is the generator's event loop: non-blocking TCP and TLS client connections, corked writes and one
// precise timer. It knows no protocol.
//
// It is not built on gnet, whose client dials on a goroutine and has no timer on the loop: a fixed-rate run has to
// send within microseconds of its schedule.
package wire

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

const (
	readBufferSize = 256 << 10
	tlsRecordSize  = 16 << 10
	// batchSize keeps a busy loop from holding back its corked writes and its timer for long.
	batchSize = 128
)

var epoch = time.Now()

// Now returns Unix nanoseconds that never step. Processes on one machine agree on it.
func Now() int64 { return epoch.UnixNano() + int64(time.Since(epoch)) }

// A Loop serves connections on one goroutine. Only Post, Call, Reserve and Stop may be used from other goroutines.
type Loop struct {
	poller *poller
	tick   func() (next int64)
	done   chan struct{}

	mu      sync.Mutex
	mailbox []func()

	// Owned by the loop.
	conns     []*Conn // by descriptor
	corked    []*Conn
	buffer    []byte
	decrypted []byte
	readAt    int64
	waited    time.Duration
	stopping  bool
}

// Start runs a new loop. It calls tick after each batch of events, and no later than the time that tick last
// returned; zero asks for no timer.
func Start(tick func() (next int64)) (*Loop, error) {
	p, err := newPoller()
	if err != nil {
		return nil, fmt.Errorf("start an event loop: %w", err)
	}
	l := &Loop{poller: p, tick: tick, done: make(chan struct{}), buffer: make([]byte, readBufferSize)}
	l.decrypted = make([]byte, tlsRecordSize)
	go l.run()
	return l, nil
}

// Post runs fn on the loop, after everything posted before it.
func (l *Loop) Post(fn func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.mailbox = append(l.mailbox, fn)
	if len(l.mailbox) == 1 {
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

// ReadAt returns the time at which the data now being handled was read.
func (l *Loop) ReadAt() int64 { return l.readAt }

// Waited returns how long the loop has had nothing to do.
func (l *Loop) Waited() time.Duration { return l.waited }

func (l *Loop) run() {
	defer close(l.done)
	events := make([]event, 0, batchSize)
	for next := int64(0); !l.stopping; l.flush() {
		for _, e := range l.wait(events, next) {
			l.dispatch(e)
		}
		next = l.tick()
	}
	for _, c := range l.conns {
		if c != nil {
			c.Close()
		}
	}
	l.poller.close()
}

func (l *Loop) wait(events []event, until int64) []event {
	start, timeout := Now(), time.Duration(-1)
	if until != 0 {
		timeout = time.Duration(max(until-start, 0))
	}
	events = l.poller.wait(events, timeout)
	// A full batch was there before the call, so fetching it was work.
	if len(events) < batchSize {
		l.waited += time.Duration(Now() - start)
	}
	return events
}

func (l *Loop) dispatch(e event) {
	if e.fd == wakeEvent {
		l.mu.Lock()
		tasks := l.mailbox
		l.mailbox = nil
		l.mu.Unlock()
		for _, task := range tasks {
			task()
		}
		return
	}
	c := l.conns[e.fd]
	if c == nil {
		return
	}
	if e.readable {
		c.read()
	}
	if e.writable {
		c.cork()
	}
}

// flush gives each connection with output one send.
func (l *Loop) flush() {
	for len(l.corked) > 0 { // a failed send may cork more
		n := len(l.corked)
		for _, c := range l.corked[:n] {
			c.flush()
		}
		l.corked = slices.Delete(l.corked, 0, n)
	}
}

// wakeEvent stands in event.fd when the loop was woken for its mailbox.
const wakeEvent = -1

type event struct {
	fd                 int
	readable, writable bool
}
