package loop

import (
	"math/bits"
)

// Waking a loop costs as much as several sends, and a small room's members are on
// different loops. So a publisher visits a loop that sleeps: it takes the loop's lock
// and queues the output itself. One loop then sends it all, and the others sleep on.
//
// A visitor never waits for the lock, and runs neither a session nor a task. If a handler
// blocks the loop that owes the flush or the wake-up, the ticker finds the work that was left.

const (
	// sendsPerWakeUp is about the most that one loop sends for others. Each further
	// share of that size wakes another loop, so a busy publisher keeps no loop idle.
	sendsPerWakeUp = 128
	// bytesPerSend is the output that counts as one more send.
	bytesPerSend = 1024
)

// Handover is the work that one goroutine has given to loops and not yet told them of.
// Telling them later lets each take a burst as one batch. A loop's own ends with its poll batch.
type Handover struct {
	server  *Server
	posted  loopSet
	visited loopSet
	work    int // what the visits have left to do, in bytes
}

// NewHandover is for a goroutine that is not a loop. It must call End.
func (s *Server) NewHandover() Handover { return Handover{server: s} }

// Handover returns the loop's own.
func (l *Loop) Handover() *Handover { return &l.handover }

// Post is Loop.Post without the wake-up.
func (h *Handover) Post(l *Loop, task Task, weight int) {
	l.tasks.push(task, weight)
	h.posted.add(l.index)
}

// lockIfIdle takes l's lock if l sleeps and has no tasks, which the caller would overtake.
func (l *Loop) lockIfIdle() bool { return !l.tasks.awake.Load() && l.tasks.empty() && l.mu.TryLock() }

// unflushed reports whether output has been queued since the last flush.
func (l *Loop) unflushed() bool { return len(l.arena) > l.kept.bytes || len(l.dirty) > 0 }

// Visit calls queue as if on l, unless l is busy, and reports whether it did.
// queue gives size bytes in all to l's connections, and does no more.
func (h *Handover) Visit(l *Loop, size int, queue func()) bool {
	if !l.lockIfIdle() {
		return false
	}
	defer l.mu.Unlock()
	if l.outputFull() {
		return false
	}
	h.visited.add(l.index)
	l.readClock()
	dirty := len(l.dirty)
	queue()
	h.work += (len(l.dirty)-dirty)*bytesPerSend + size
	return true
}

// End has the loops do the work. The caller may hold any lock, so it leaves all sending to them.
func (h *Handover) End() {
	h.server.wakeToFlush(h.deal())
}

// deal empties h. It wakes the loops that were given tasks, and splits the other visited
// loops into shares. It wakes one loop for each share but the last, which it returns.
func (h *Handover) deal() (share loopSet) {
	for i := range h.posted.all {
		h.server.Loops[i].wake()
		h.visited.remove(i)
	}
	shares := 1 + h.work/(sendsPerWakeUp*bytesPerSend)
	size := (h.visited.len() + shares - 1) / shares
	for i := range h.visited.all {
		if share.len() == size {
			h.server.wakeToFlush(share)
			share = loopSet{}
		}
		share.add(i)
	}
	*h = Handover{server: h.server}
	return share
}

// wakeToFlush wakes one of the visited loops, which then flushes the others. One that is awake flushes itself.
func (s *Server) wakeToFlush(visited loopSet) {
	for i := range visited.all {
		visited.remove(i)
		l := s.Loops[i]
		if l.tasks.awake.CompareAndSwap(false, true) {
			l.tasks.mu.Lock()
			l.tasks.inherited.addAll(visited)
			l.tasks.mu.Unlock()
			l.poller.Wake()
			return
		}
	}
}

// flushWithVisited is flush for l, and then for its share of the visited loops.
func (l *Loop) flushWithVisited() {
	visited := l.handover.deal()
	l.flush()
	l.tasks.mu.Lock()
	visited.addAll(l.tasks.inherited)
	l.tasks.inherited = loopSet{}
	l.tasks.mu.Unlock()
	for i := range visited.all {
		l.server.Loops[i].flushOrWake()
	}
}

// flushOrWake has l's output sent, by the calling loop if l is idle.
func (l *Loop) flushOrWake() {
	if !l.lockIfIdle() {
		l.wake()
		return
	}
	defer l.mu.Unlock()
	l.readClock()
	l.flush()
}

// loopSet has a bit for the index of each loop that --loops allows.
type loopSet [4]uint64

func (s *loopSet) add(i int)    { s[i/64] |= 1 << (i % 64) }
func (s *loopSet) remove(i int) { s[i/64] &^= 1 << (i % 64) }

func (s *loopSet) addAll(other loopSet) {
	for i, word := range other {
		s[i] |= word
	}
}

func (s *loopSet) len() (n int) {
	for _, word := range s {
		n += bits.OnesCount64(word)
	}
	return n
}

func (s *loopSet) all(yield func(int) bool) {
	for i, word := range s {
		for ; word != 0; word &= word - 1 {
			if !yield(64*i + bits.TrailingZeros64(word)) {
				return
			}
		}
	}
}
