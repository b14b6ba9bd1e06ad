package loop

import (
	"slices"
	"time"
)

// After a send of publications a connection rests, and further ones wait in the arena
// until the rest ends. A rest is only a time in the Conn, so one in which nothing comes
// costs nothing. The loop has one alarm, for the first rest that has output waiting.

const (
	// A rest ends on a whole millisecond, or on one of this many steps in a long delay,
	// so that one alarm serves many connections.
	stepsPerDelay = 64
	// mostWaiting is the output that is sent without waiting longer. A larger send would
	// save little, and could fill the socket of a reader that keeps up.
	mostWaiting = congestedAt / 2
	// mostWaitingOnLoop keeps the pause for a compaction short.
	mostWaitingOnLoop = 64 << 20
)

// millis is a length of time, or a reading of a loop's clock, which wraps around.
type millis uint32

func toMillis(d time.Duration) millis { return millis(d / time.Millisecond) }

func roundUp(d time.Duration) millis { return toMillis(d + time.Millisecond - 1) }

// step returns how much longer than delay a rest may be.
func (delay millis) step() millis { return 1 + delay/stepsPerDelay }

// restEnd returns the first step that is more than delay after now.
func (delay millis) restEnd(now millis) millis {
	end := now + delay
	return end - end%delay.step() + delay.step()
}

// sharedRestEnd is restEnd for a rest that follows another, on a connection whose batches are compressed. Subscribers
// share a batch only if their rests end together. So the loop has a beat, which is a step longer than delay. A rest
// ends on the beat if it can. If not, it is as short as it may be, which brings the next one closer to the beat.
func (delay millis) sharedRestEnd(now millis) millis {
	beat := delay + delay.step()
	if toNext := beat - now%beat; toNext >= delay {
		return now + toNext
	}
	return delay.restEnd(now - 1)
}

// delays is a loop's connections with output that waits.
type delays struct {
	waiters []waiter
	due     time.Duration // when the first of their rests ends
	alarm   time.Duration // what the poller was last asked to wake the loop for

	live      int           // outputMemory after the last compaction
	liveUntil time.Duration // when all of that has been sent
}

// waiter is out of date if its connection has begun another rest.
type waiter struct {
	conn         *Conn
	until, delay millis
}

// QueuePublication is Queue for a message that may wait for others. c gets at
// most one send of them in delay, but any other output takes them along.
func (c *Conn) QueuePublication(s Span, delay time.Duration) {
	if delay == 0 || !c.Open() {
		c.Queue(s)
		return
	}
	c.add(s)
	c.sendAfterRest(roundUp(delay))
}

// resting reports whether c is in a rest that is not too long for a message with this delay.
func (c *Conn) resting(delay millis) bool {
	left := c.restsUntil - toMillis(c.loop.now) // once the rest is over, this wraps around and is very large
	return delay != 0 && left != 0 && left <= delay+delay.step()
}

func (c *Conn) sendAfterRest(length millis) {
	switch l := c.loop; {
	case !c.resting(length):
		c.sendAndRest(length)
	case int(c.unsent) >= min(mostWaiting, l.server.Limits.PendingBytes.Max/2):
		c.markDirty()
	case !c.dirty && !c.is(waiting):
		c.marks |= waiting
		l.addWaiter(waiter{c, c.restsUntil, length})
	}
}

func (c *Conn) sendAndRest(delay millis) {
	now := toMillis(c.loop.now)
	if c.is(waiting) && c.is(gzipped|takesRecords) {
		c.restsUntil = delay.sharedRestEnd(now)
	} else {
		c.restsUntil = delay.restEnd(now)
	}
	c.marks &^= waiting
	c.markDirty()
}

func (c *Conn) nothingWaits() bool { return c.unsent == 0 && !c.is(standingBy) }

func (l *Loop) addWaiter(w waiter) {
	d, due := &l.delays, l.timeOf(w.until)
	if len(d.waiters) == 0 || due < d.due {
		d.due = due
	}
	d.waiters = append(d.waiters, w)
}

// timeOf turns a reading of the clock that is near the present into a time like l.now.
func (l *Loop) timeOf(reading millis) time.Duration {
	ahead := int32(reading - toMillis(l.now))
	return (l.now/time.Millisecond + time.Duration(ahead)) * time.Millisecond
}

// endRests has the next flush send the output that waits until limit, or less long.
func (l *Loop) endRests(limit time.Duration) {
	d := &l.delays
	if len(d.waiters) == 0 || limit < d.due {
		return
	}
	all := d.waiters
	d.waiters = all[:0]
	for _, w := range all {
		switch c := w.conn; {
		case l.timeOf(w.until) > limit:
			l.addWaiter(w)
		case c.restsUntil != w.until: // w is out of date
		case c.nothingWaits(): // other output has taken the publications along
			c.marks &^= waiting
		default:
			c.sendAndRest(w.delay)
		}
	}
	clear(all[len(d.waiters):])
}

// flushAll is flush for the output that waits, too.
func (l *Loop) flushAll() {
	l.endRests(never)
	l.flush()
}

// keepWaiting ends a flush that leaves output in the arena. Compacting each time that
// the memory has doubled bounds what the output that was sent meanwhile can take.
func (l *Loop) keepWaiting() {
	d := &l.delays
	if l.now >= d.liveUntil {
		d.live = 0
	}
	if l.outputMemory() >= 2*d.live+flushAtBytes {
		l.compactWaiting()
		if 2*d.live > l.roomForWaiting() {
			l.flushAll()
		}
	}
	if len(d.waiters) > 0 && d.alarm != d.due {
		d.alarm = d.due
		l.poller.WakeAfter(d.due - time.Since(l.server.started))
	}
}

// roomForWaiting returns the loop's share of what the backlogs leave of their common limit.
// Output that would pass it is sent early, so no client is ever closed for what the gateway held back.
func (l *Loop) roomForWaiting() int {
	s := l.server
	return min((s.Limits.TotalPendingBytes.Max-int(s.backlogBytes.Load()))/len(s.Loops), mostWaitingOnLoop)
}

func (l *Loop) compactWaiting() {
	d := &l.delays
	d.waiters = slices.DeleteFunc(d.waiters, func(w waiter) bool {
		c := w.conn
		if c.restsUntil != w.until || !c.is(waiting) {
			return true
		}
		c.marks &^= waiting // two of its rests may end together, and only one waiter may stay
		return c.nothingWaits()
	})
	for _, w := range d.waiters {
		w.conn.marks |= waiting
		d.liveUntil = max(d.liveUntil, l.timeOf(w.until))
	}
	l.compact(d.waiters)
	d.live = l.outputMemory()
}
