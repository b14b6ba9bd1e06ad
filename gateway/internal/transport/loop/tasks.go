package loop

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/panjf2000/gnet/v2"
)

// Task is work for a loop.
type Task interface{ Run(*Loop) }

// Func is a function as a Task.
type Func func(*Loop)

// Run calls f.
func (f Func) Run(l *Loop) { f(l) }

const (
	// letterWeight is what any task counts towards the mailbox's limit.
	letterWeight = 128
	// turn is how long a loop works on its mailbox before it polls again.
	turn = 5 * time.Millisecond
)

type letter struct {
	task   Task
	weight int
}

// mailbox is a loop's FIFO of tasks. gnet's own queue reorders under load, so
// it only ever carries the one wake-up.
type mailbox struct {
	mu      sync.Mutex
	letters []letter

	weight atomic.Int64 // of letters and of the rest of taken
	awake  atomic.Bool  // a run is on its way

	// wakeMu keeps wake-ups away from a poller that is being closed.
	wakeMu sync.RWMutex
	events gnet.EventLoop // nil before the first connection and after shutdown

	// The loop's own.
	taken []letter
	next  int
}

// Post has the loop run task, after everything posted before. Any goroutine
// may call it. It never refuses: those who post on a client's behalf ask Full
// first, and give the bytes that the task holds as its weight.
func (l *Loop) Post(task Task, weight int) {
	l.mailbox.put(task, weight)
	l.wake()
}

// PostFrom is Post for a caller on the loop from, or with nil on none. During a
// read the wake-up waits for its end, so that a burst stays one batch for l too.
func (l *Loop) PostFrom(from *Loop, task Task, weight int) {
	l.mailbox.put(task, weight)
	switch {
	case from == nil || !from.reading:
		l.wake()
	case !slices.Contains(from.toWake, l):
		from.toWake = append(from.toWake, l)
	}
}

func (m *mailbox) put(task Task, weight int) {
	weight += letterWeight
	m.weight.Add(int64(weight))
	m.mu.Lock()
	m.letters = append(m.letters, letter{task, weight})
	m.mu.Unlock()
}

// Full reports whether the mailbox is at its limit. Any goroutine may call it.
func (l *Loop) Full() bool {
	return l.mailbox.weight.Load() > int64(l.server.Limits.QueueBytes.Max)
}

// wake has run called at the end of the loop's poll batch.
func (l *Loop) wake() {
	m := &l.mailbox
	if m.awake.Load() || !m.awake.CompareAndSwap(false, true) {
		return
	}
	m.wakeMu.RLock()
	defer m.wakeMu.RUnlock()
	if m.events == nil || m.events.Execute(context.Background(), (*runner)(l)) != nil {
		m.awake.Store(false)
	}
}

func (l *Loop) setEvents(events gnet.EventLoop) {
	l.mailbox.wakeMu.Lock()
	l.mailbox.events = events
	l.mailbox.wakeMu.Unlock()
	l.wake()
}

// runner keeps gnet's Run out of Loop's methods.
type runner Loop

func (r *runner) Run(context.Context) error {
	(*Loop)(r).run()
	return nil
}

func (l *Loop) run() {
	m := &l.mailbox
	l.readClock()
	l.judgeCorking()
	end := l.now + turn
	for range 2 { // the second round is for what the flush itself posts
		for l.now < end && l.runNext() {
			l.flushIfFull()
			l.readClock()
		}
		l.flush()
	}
	m.awake.Store(false)
	if m.weight.Load() > 0 {
		// gnet would run a wake-up from here at once, and never poll again
		// while mail keeps coming.
		go l.wake()
	}
}

// runNext runs one task, or reports that there is none.
func (l *Loop) runNext() bool {
	m := &l.mailbox
	if m.next == len(m.taken) {
		if cap(m.taken) > 1<<14 {
			m.taken = nil
		}
		m.mu.Lock()
		m.taken, m.letters, m.next = m.letters, m.taken[:0], 0
		m.mu.Unlock()
		if len(m.taken) == 0 {
			return false
		}
	}
	next := m.taken[m.next]
	m.taken[m.next] = letter{}
	m.next++
	l.server.Metrics.Contain(l.server.Log, "a loop task", func() { next.task.Run(l) })
	m.weight.Add(-int64(next.weight))
	return true
}
