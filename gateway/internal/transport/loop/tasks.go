package loop

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// Task is work for a loop.
type Task interface{ Run(*Loop) }

// Func is a function as a Task.
type Func func(*Loop)

// Run calls f.
func (f Func) Run(l *Loop) { f(l) }

const (
	// TaskWeight is what any task counts towards the queue's limit.
	TaskWeight = 128
	// Weightless is the weight of a task whose poster keeps to a limit of its own. It still counts as one byte.
	Weightless = 1 - TaskWeight
	// minTimeSlice is the time slice of a loop that has no output waiting. A reply can
	// wait for two slices: one before its request is read, and one before the flush.
	minTimeSlice = 2 * time.Millisecond
	// sendCost is a generous guess at the time that one connection's send takes.
	sendCost = 10 * time.Microsecond
)

// timeSlice returns how long the loop works on its tasks, or on one read, before it
// polls again. Stopping leads to a flush, so the slice grows with the cost of that.
func (l *Loop) timeSlice() time.Duration {
	return minTimeSlice + time.Duration(len(l.dirty))*sendCost
}

type queuedTask struct {
	task   Task
	weight int
}

// taskQueue is a loop's FIFO of tasks.
type taskQueue struct {
	mu        sync.Mutex
	posted    []queuedTask
	waiting   []chan<- struct{} // see SignalProgress
	inherited loopSet           // visited loops that this one is to flush

	weight  atomic.Int64 // of posted and of the rest of taken
	awaited atomic.Bool  // waiting is not empty
	awake   atomic.Bool  // a call of endBatch is scheduled or in progress

	// Only the loop uses these: the tasks that it has taken from posted, and the first that has not run.
	taken []queuedTask
	next  int
}

// Post has the loop run task, after everything posted before. Any goroutine
// may call it. It never refuses: those who post on a client's behalf ask Full
// first, and give the bytes that the task holds as its weight.
func (l *Loop) Post(task Task, weight int) {
	l.tasks.push(task, weight)
	l.wake()
}

func (q *taskQueue) push(task Task, weight int) {
	weight += TaskWeight
	q.weight.Add(int64(weight))
	q.mu.Lock()
	q.posted = append(q.posted, queuedTask{task, weight})
	q.mu.Unlock()
}

// empty reports whether every task has ended. Any goroutine may call it.
func (q *taskQueue) empty() bool { return q.weight.Load() == 0 }

// Full reports whether the task queue is at its limit. Any goroutine may call it.
func (l *Loop) Full() bool {
	return l.tasks.weight.Load() > int64(l.server.Limits.QueueBytes.Max)
}

// HalfFull reports whether the task queue is at half its limit. Any goroutine may call it.
func (l *Loop) HalfFull() bool {
	return l.tasks.weight.Load() > int64(l.server.Limits.QueueBytes.Max/2)
}

// SignalProgress wakes c once, when the loop has run more tasks or is not Full. Any goroutine may call it.
func (l *Loop) SignalProgress(c chan<- struct{}) {
	q := &l.tasks
	q.mu.Lock()
	if !slices.Contains(q.waiting, c) {
		q.waiting = append(q.waiting, c)
	}
	q.awaited.Store(true)
	q.mu.Unlock()
	if !l.Full() { // the last batch may have ended already
		q.signal()
	}
}

func (q *taskQueue) signal() {
	if !q.awaited.Load() {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, c := range q.waiting {
		wait.Wake(c)
	}
	q.waiting = nil
	q.awaited.Store(false)
}

// wake has endBatch called at the end of the loop's poll batch.
func (l *Loop) wake() {
	q := &l.tasks
	if !q.awake.Load() && q.awake.CompareAndSwap(false, true) {
		l.poller.Wake()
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
