package loop

import (
	"time"
	_ "unsafe" // for go:linkname

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/poller"
)

// Output is corked until the end of the poll batch. A loop finds that end by
// waking itself, which costs a write and more polls. A lightly loaded loop
// would pay that for every message, so it treats an event that ends a sleep as
// a whole batch: it flushes at once and goes straight back to a blocking wait.
const (
	// sleptAfter is a wait so long that the loop has probably slept.
	sleptAfter = 20 * time.Microsecond
	// A poll that finds very many events takes that long too. So after this many
	// lone events, a corked batch must show that batches are still small.
	loneEvents = 48
	// smallBatch is the most events, with the Woken, for which corking does not pay.
	smallBatch = 3
	// largeBatch is the fewest events for which the poller's list of events keeps its size.
	largeBatch = 64
)

// goyield is runtime.Gosched without waking another thread, which would then
// often take the loop over. The runtime keeps it available to other packages.
//
//go:linkname goyield runtime.goyield
func goyield()

// serve is the loop's goroutine.
func (l *Loop) serve() error {
	for l.corked || !l.server.stopping.Load() {
		if err := l.poller.Poll(); err != nil {
			return err
		}
		// This runs the goroutines that the batch started. It also keeps Go's monitor
		// thread from preempting the loop, after which that thread polls rapidly.
		if !l.corked {
			goyield()
		}
	}
	return nil
}

// handle is the poller's Handler. It drops the rest of a batch only after endBatch or
// a new Wake, either of which makes up for a Woken that is dropped with it.
func (l *Loop) handle(fd int, events poller.Events) (more bool) {
	l.readClock()
	slept := l.loneLeft > 0 && l.now-l.idleSince > sleptAfter
	l.idleSince = never
	l.batchEvents++
	switch {
	case fd == poller.Woken:
	case slept:
		l.loneLeft--
		l.tasks.awake.Store(true) // endBatch follows, so nothing needs to wake the loop
		l.dispatch(fd, events, 1)
	case l.corked:
		l.dispatch(fd, events, acceptsPerPoll)
		return true
	default:
		l.corked = true
		l.tasks.awake.Store(true)
		l.dispatch(fd, events, acceptsPerPoll)
		l.poller.Wake()
		return l.staysInPoll()
	}
	l.endBatch()
	if l.batchEvents > smallBatch || l.tasks.awake.Load() {
		l.loneLeft = 0
	} else if fd == poller.Woken {
		l.loneLeft = loneEvents
	}
	l.lastBatch, l.batchEvents, l.corked, l.idleSince = l.batchEvents, 0, false, l.now
	return l.staysInPoll() && !l.server.stopping.Load()
}

// staysInPoll reports whether to let the poller finish a batch, and not to start Poll
// afresh. After a small batch the poller would allocate a smaller list of events, and
// collecting that garbage delays messages. It would also yield to the scheduler, which
// other goroutines need only if there is no spare processor.
func (l *Loop) staysInPoll() bool { return l.lastBatch >= largeBatch || !l.server.spareProcessor }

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
		l.wakeOthers()
		l.flush()
	}
	l.readClock()
	l.tasks.awake.Store(false)
	if l.tasks.weight.Load() > 0 {
		l.wake()
	}
}

// watch has the poller report what c is waiting for.
func (c *Conn) watch() {
	if c.phase == phaseClosed {
		return
	}
	before := c.watched()
	c.marks &^= watchingRead | watchingWrite
	if !c.is(inputEnded | inputPaused) {
		c.marks |= watchingRead
	}
	if c.backlog != nil {
		c.marks |= watchingWrite
	}
	if err := c.loop.poller.Watch(int(c.fd), before, c.watched()); err != nil {
		c.loop.server.Log.Debug("cannot watch a connection", "client", c.Addr(), "cause", err)
		c.Abort(closedRefused)
	}
}

func (c *Conn) watched() (events poller.Events) {
	if c.is(watchingRead) {
		events |= poller.Read
	}
	if c.is(watchingWrite) {
		events |= poller.Write
	}
	return events
}
