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
	// taskWeight is what any task counts towards the queue's limit.
	taskWeight = 128
	// timeSlice is how long a loop works on its tasks before it polls again.
	timeSlice = 5 * time.Millisecond
)

type queuedTask struct {
	task   Task
	weight int
}

// taskQueue is a loop's FIFO of tasks. gnet's own queue reorders under load, so
// it only ever carries the one wake-up.
type taskQueue struct {
	mu     sync.Mutex
	posted []queuedTask

	weight atomic.Int64 // of posted and of the rest of taken
	awake  atomic.Bool  // a call of run is scheduled or in progress

	// wakeMu keeps wake-ups away from a poller that is being closed.
	wakeMu sync.RWMutex
	events gnet.EventLoop // nil before the first connection and after shutdown

	// Only the loop uses these.
	taken []queuedTask
	next  int
}

// Post has the loop run task, after everything posted before. Any goroutine
// may call it. It never refuses: those who post on a client's behalf ask Full
// first, and give the bytes that the task holds as its weight.
func (l *Loop) Post(task Task, weight int) {
	l.tasks.put(task, weight)
	l.wake()
}

// PostFrom is Post for a caller that runs on the loop from, which may be nil.
// While from is handling a read, l is not woken until that read ends, so l gets
// a burst as one batch.
func (l *Loop) PostFrom(from *Loop, task Task, weight int) {
	l.tasks.put(task, weight)
	switch {
	case from == nil || !from.reading:
		l.wake()
	case !slices.Contains(from.toWake, l):
		from.toWake = append(from.toWake, l)
	}
}

func (q *taskQueue) put(task Task, weight int) {
	weight += taskWeight
	q.weight.Add(int64(weight))
	q.mu.Lock()
	q.posted = append(q.posted, queuedTask{task, weight})
	q.mu.Unlock()
}

// Full reports whether the task queue is at its limit. Any goroutine may call it.
func (l *Loop) Full() bool {
	return l.tasks.weight.Load() > int64(l.server.Limits.QueueBytes.Max)
}

// wake has run called at the end of the loop's poll batch.
func (l *Loop) wake() {
	q := &l.tasks
	if q.awake.Load() || !q.awake.CompareAndSwap(false, true) {
		return
	}
	q.wakeMu.RLock()
	defer q.wakeMu.RUnlock()
	if q.events == nil || q.events.Execute(context.Background(), (*runner)(l)) != nil {
		q.awake.Store(false)
	}
}

func (l *Loop) setEvents(events gnet.EventLoop) {
	l.tasks.wakeMu.Lock()
	l.tasks.events = events
	l.tasks.wakeMu.Unlock()
	l.wake()
}

// runner keeps gnet's Run out of Loop's methods.
type runner Loop

func (r *runner) Run(context.Context) error {
	(*Loop)(r).run()
	return nil
}

func (l *Loop) run() {
	q := &l.tasks
	l.readClock()
	l.judgeCorking()
	end := l.now + timeSlice
	for range 2 { // the second round is for what the flush itself posts
		for l.now < end && l.runNext() {
			l.flushIfFull()
			l.readClock()
		}
		l.flush()
	}
	q.awake.Store(false)
	if q.weight.Load() > 0 {
		// gnet would run a wake-up from here at once, and never poll again
		// while tasks keep coming.
		go l.wake()
	}
}

// runNext runs one task, or reports that there is none.
func (l *Loop) runNext() bool {
	q := &l.tasks
	if q.next == len(q.taken) {
		if cap(q.taken) > 1<<14 {
			q.taken = nil
		}
		q.mu.Lock()
		q.taken, q.posted, q.next = q.posted, q.taken[:0], 0
		q.mu.Unlock()
		if len(q.taken) == 0 {
			return false
		}
	}
	next := q.taken[q.next]
	q.taken[q.next] = queuedTask{}
	q.next++
	l.server.Metrics.Contain(l.server.Log, "a loop task", func() { next.task.Run(l) })
	q.weight.Add(-int64(next.weight))
	return true
}
