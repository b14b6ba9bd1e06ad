package loop

import (
	"time"
	_ "unsafe" // for go:linkname

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/poller"
)

// Output is corked until the end of the poll batch, so that a connection gets one send
// for all of the batch's events. The poller does not say where a batch ends. The loop finds
// out by waking itself at the first event: the Woken comes after the events that are ready.
//
// That costs a write and another poll, which a lightly loaded loop would pay for every
// message. So after a small batch, an event that ends a sleep counts as a batch by itself.
const (
	// smallBatch is the most events, with the Woken, for which corking does not pay.
	smallBatch = 3
	// sleptAfter is a wait so long that the loop has probably slept.
	sleptAfter = 20 * time.Microsecond
	// A poll that finds very many events takes that long too. So after this many
	// lone events, a corked batch must show that batches are still small.
	loneEvents = 48
	// largeBatch is the fewest events for which the poller's list of events keeps its size.
	largeBatch = 64
)

// cork is a loop's progress through its poll batches.
type cork struct {
	on         bool          // a Woken is on its way, and will end the batch
	events     int           // in this batch so far
	lastEvents int           // in the batch before
	lastEnded  time.Duration // when that one ended
	loneLeft   int           // events that may still count as a batch by themselves
}

// goyield is runtime.Gosched without waking another thread, which would then
// often take the loop over. The runtime keeps it available to other packages.
//
//go:linkname goyield runtime.goyield
func goyield()

// serve is the loop's goroutine.
func (l *Loop) serve() error {
	for l.cork.on || !l.server.stopping.Load() {
		if err := l.poller.Poll(); err != nil {
			return err
		}
		// This runs the goroutines that the batch started. It also keeps Go's monitor
		// thread from preempting the loop, after which that thread polls rapidly.
		if !l.cork.on {
			goyield()
		}
	}
	return nil
}

// handle is the poller's Handler. It drops the rest of a batch only after endBatch or
// a new Wake, either of which makes up for a Woken that is dropped with it.
func (l *Loop) handle(fd int, events poller.Events) (more bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.readClock()
	l.cork.events++
	switch {
	case fd == poller.Woken:
		if l.cork.events <= smallBatch {
			l.cork.loneLeft = loneEvents
		} else {
			l.cork.loneLeft = 0
		}
		return l.uncork()

	case l.cork.on: // inside a batch
		l.dispatch(fd, events, acceptsPerPoll)
		return true

	case l.cork.loneLeft > 0 && l.now-l.cork.lastEnded > sleptAfter: // a lone event
		l.cork.loneLeft--
		l.tasks.awake.Store(true) // endBatch follows, so nothing needs to wake the loop
		l.dispatch(fd, events, 1)
		return l.uncork()

	default: // the first event of a batch
		l.cork.on = true
		l.tasks.awake.Store(true)
		l.dispatch(fd, events, acceptsPerPoll)
		l.poller.Wake()
		return l.staysInPoll()
	}
}

// uncork ends the batch, and returns what handle does.
func (l *Loop) uncork() (more bool) {
	l.stats.wakeUps.Add(1)
	l.endBatch()
	l.server.ticker.rouse()
	if l.tasks.awake.Load() { // more tasks are waiting, so the load is not light
		l.cork.loneLeft = 0
	}
	l.cork = cork{lastEvents: l.cork.events, lastEnded: l.now, loneLeft: l.cork.loneLeft}
	return l.staysInPoll() && !l.server.stopping.Load()
}

// staysInPoll reports whether to let the poller finish a batch, and not to start Poll
// afresh. After a small batch the poller would allocate a smaller list of events, and
// collecting that garbage delays messages. It would also yield to the scheduler, which
// other goroutines need only if there is no spare processor.
func (l *Loop) staysInPoll() bool { return l.cork.lastEvents >= largeBatch || !l.server.spareProcessor }

// dispatch can get a stale event, for a descriptor that was closed earlier in
// the batch and perhaps reused. Reading or writing too early does no harm.
func (l *Loop) dispatch(fd int, events poller.Events, accepts int) {
	c := l.server.conns.get(fd)
	if c == nil || c.loop != l {
		l.accept(fd, accepts)
		return
	}
	if events&poller.Write != 0 && c.backlog != nil {
		c.sendBacklog()
	}
	if events&poller.Write != 0 && c.backlog == nil && c.is(standingBy) {
		c.roomCame()
	}
	if events&poller.Read != 0 {
		c.read()
	}
}

// endBatch runs tasks for the rest of the time slice, and flushes.
func (l *Loop) endBatch() {
	start := l.now
	for range 2 { // the second round is for what the flush itself posts
		for l.now-start < l.timeSlice() && l.runNext() {
			l.flushIfFull()
			l.readClock()
		}
		l.flushWithVisited()
	}
	l.readClock()
	l.tasks.signal()
	l.tasks.awake.Store(false)
	if !l.tasks.empty() {
		l.wake()
	}
}

// watch has the poller report what c is waiting for.
func (c *Conn) watch() {
	if c.phase == phaseClosed {
		return
	}
	before := poller.Events(c.marks & watching)
	c.marks &^= watching
	if !c.is(inputEnded | inputPaused) {
		c.marks |= mark(poller.Read)
	}
	if c.backlog != nil || c.awaitsRoom() {
		c.marks |= mark(poller.Write)
	}
	if err := c.loop.poller.Watch(int(c.fd), before, poller.Events(c.marks&watching)); err != nil {
		c.loop.server.Log.Debug("cannot watch a connection", "client", c.Addr(), "cause", err)
		c.Abort(closedRefused)
	}
}
