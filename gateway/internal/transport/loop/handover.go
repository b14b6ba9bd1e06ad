package loop

import (
	"math/bits"
)

// Waking a loop costs as much as several sends, and a small room's members are on
// different loops. So a publisher visits a loop that sleeps: it takes the loop's lock
// and queues the output itself. One loop then sends it all, and the others sleep on.
//
// A visitor never waits for the lock, and runs neither a session nor a task.

const (
	// MostVisited is the most sends that a loop makes for others after one batch. Beyond
	// that it wakes them, so a large topic or a busy publisher uses every loop.
	MostVisited = 32
	// bytesPerSend is the output that costs about as much as one more send.
	bytesPerSend = 4096
)

// Handover is the work that one goroutine has given to loops and not yet told them of.
// Each of them so gets a burst as one batch. A loop's own ends with its poll batch.
type Handover struct {
	server  *Server
	posted  loopSet
	visited loopSet
	sends   int // what the visits have left to do
}

// NewHandover is for a goroutine that is not a loop.
func (s *Server) NewHandover() Handover { return Handover{server: s} }

// Handover returns the loop's own.
func (l *Loop) Handover() *Handover { return &l.handover }

// Post is Loop.Post without the wake-up.
func (h *Handover) Post(l *Loop, task Task, weight int) {
	l.tasks.push(task, weight)
	h.posted.add(l.index)
}

// Visit calls queue as if on l, and reports whether it could. It can while l sleeps and has no
// tasks, so nothing is overtaken. queue gives size bytes to each of some connections, and does no more.
func (h *Handover) Visit(l *Loop, conns, size int, queue func()) bool {
	if l.tasks.awake.Load() || l.tasks.weight.Load() > 0 || !l.mu.TryLock() {
		return false
	}
	defer l.mu.Unlock()
	if l.outputFull() {
		return false
	}
	h.visited.add(l.index)
	h.sends += conns * (1 + size/bytesPerSend)
	l.readClock()
	queue()
	return true
}

// End has the loops do the work. The caller may hold any lock, so it does not send, but wakes one loop to do that.
func (h *Handover) End() {
	visited := h.wakePosted()
	for i := range visited.all {
		visited.remove(i)
		l := h.server.Loops[i]
		if l.tasks.awake.CompareAndSwap(false, true) {
			l.tasks.mu.Lock()
			l.tasks.inherited.addAll(visited)
			l.tasks.mu.Unlock()
			l.poller.Wake()
			return
		}
	}
}

// wakePosted empties h and wakes its loops, but returns those that were only visited if they have little to send.
func (h *Handover) wakePosted() (visited loopSet) {
	if h.sends > MostVisited {
		h.posted.addAll(h.visited)
	}
	for i := range h.posted.all {
		h.server.Loops[i].wake()
		h.visited.remove(i)
	}
	visited = h.visited
	*h = Handover{server: h.server}
	return visited
}

// flushWithVisited is flush for l, and then for the loops that it or another goroutine has visited.
func (l *Loop) flushWithVisited() {
	visited := l.handover.wakePosted()
	l.flush()
	l.tasks.mu.Lock()
	visited.addAll(l.tasks.inherited)
	l.tasks.inherited = loopSet{}
	l.tasks.mu.Unlock()
	for i := range visited.all {
		other := l.server.Loops[i]
		if other.tasks.awake.Load() || !other.mu.TryLock() {
			other.wake()
			continue
		}
		other.readClock()
		other.flush()
		other.mu.Unlock()
	}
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

func (s *loopSet) all(yield func(int) bool) {
	for i, word := range s {
		for ; word != 0; word &= word - 1 {
			if !yield(64*i + bits.TrailingZeros64(word)) {
				return
			}
		}
	}
}
