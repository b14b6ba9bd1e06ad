package hub

import (
	"container/list"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A client's values are read from the history this many at a time, and only while it has fewer than readAheadBytes
	// of them to take. So a pattern over very many topics is read at the client's pace.
	readsAtOnce    = 64
	readAheadBytes = 256 << 10
	// mostNames bounds a client's unread slots, and what a listing has seen. Beyond it a pattern may get a value twice.
	mostNames = 1 << 16
)

// values is what one client has yet to get of latest topics: a slot for each, with the newest value or the need to read
// it. A live publication replaces its topic's slot. The result of a read counts only if its slot is still there, and
// comes after the live publications that it includes. So the client gets no value twice, and none after a newer one.
//
// A client has values from the first time that it needs a slot. Any goroutine may use them.
type values struct {
	hub    *Hub
	client *Client
	busy   atomic.Bool // there is a slot or a listing

	mu    sync.Mutex // guards slots, and is taken after the client's and the table's locks
	slots *slots     // nil unless busy
}

type slots struct {
	byKey         map[valueKey]*slot
	ready, unread list.List     // of *slot, the longest waiting first
	delay         time.Duration // the least of the ready values' delays
	bytes         int           // of the ready values
	readAhead     int           // those of them whose slot was read
	listings      []*listing
	listingsTurn  bool

	reading int           // reads of slots in progress
	settled chan struct{} // if not nil, is closed when there is none
}

// valueKey has a pattern only if the protocol's envelope names it.
type valueKey struct{ pattern, topic string }

type slot struct {
	key   valueKey
	sub   *subscription
	value *Publication  // nil while it has to be read
	after uint64        // the client has the values up to this offset
	read  bool          // its read has begun
	place *list.Element // in ready or unread; nil during the read
}

// values returns nil for a client that has never needed any.
func (c *Client) values() *values { return c.extras().values.Load() }

func (h *Hub) ownValues(c *Client) *values {
	if c.values() == nil {
		c.ownExtras().values.CompareAndSwap(nil, &values{hub: h, client: c})
	}
	return c.values()
}

func (v *values) idle() bool { return v == nil || !v.busy.Load() }

// lock begins a change, which unlock ends.
func (v *values) lock() *slots {
	v.mu.Lock()
	if v.slots == nil {
		v.slots = &slots{byKey: make(map[valueKey]*slot)}
		v.busy.Store(true)
	}
	return v.slots
}

// unlock starts the reads that have become due, and frees what is empty.
func (v *values) unlock() {
	defer v.mu.Unlock()
	s := v.slots
	for s.reading < readsAtOnce && s.readAhead < readAheadBytes {
		next := v.nextToRead()
		if next == nil {
			break
		}
		s.reading++
		v.read(next)
	}
	if s.reading > 0 {
		return
	}
	if s.settled != nil {
		close(s.settled)
		s.settled = nil
	}
	if len(s.byKey) == 0 && len(s.listings) == 0 {
		v.slots = nil
		v.busy.Store(false)
	}
}

// keep makes p the value of its topic. added says that the client had none to take. If p is too much to hold, it is read
// again in its turn; lost says that it cannot be.
func (v *values) keep(key valueKey, sub *subscription, p *Publication) (added, lost bool) {
	s := v.lock()
	defer v.unlock()
	s.see(key)
	old := s.byKey[key]
	switch {
	case old != nil && old.value != nil && (old.read || v.fits(p, old.value)):
		v.count(old, -1)
		old.key.topic, old.sub, old.value = view(p.Topic), sub, p
		s.byKey[old.key] = old // so that the key does not keep the old value's bytes
		v.count(old, +1)
		s.delay = min(s.delay, p.Delay)
		v.hub.latest.replaced.Inc()
		return false, false
	case old != nil && old.read || v.fits(p, nil):
		v.remove(old)
		v.add(&slot{key: key, sub: sub, value: p, read: old != nil && old.read})
		return true, false
	}
	v.remove(old)
	switch {
	case p.Offset == 0:
		return false, true
	case sub.Name().Pattern && s.unread.Len() >= mostNames:
		v.listAgain(sub)
	default:
		v.add(&slot{key: valueKey{key.pattern, string(p.Topic)}, sub: sub, after: p.Offset - 1})
	}
	return false, false
}

// fits reports whether the client and the node may hold p in place of old, which may be nil.
func (v *values) fits(p, old *Publication) bool {
	more, limits := p.heldWeight(), v.hub.limits
	if old != nil {
		more -= old.heldWeight()
	}
	return more <= 0 ||
		v.slots.bytes+more <= limits.PendingBytes.Max && int(v.hub.latest.bytes.Load())+more <= limits.TotalPendingBytes.Max
}

// heldWeight is what p counts in a slot.
func (p *Publication) heldWeight() int { return p.Size() + 512 }

// count adds (+1) or takes off (-1) a slot's value. The node counts one that clients share once.
func (v *values) count(at *slot, sign int) {
	weight := sign * at.value.heldWeight()
	v.slots.bytes += weight
	if at.read {
		v.slots.readAhead += weight
	}
	if atomic.AddInt32(&at.value.keepers, int32(sign)) == int32(max(sign, 0)) {
		v.hub.latest.bytes.Add(int64(weight))
	}
}

func (v *values) add(at *slot) {
	s := v.slots
	s.byKey[at.key] = at
	if at.value == nil {
		at.place = s.unread.PushBack(at)
		return
	}
	if s.ready.Len() == 0 || at.value.Delay < s.delay {
		s.delay = at.value.Delay
	}
	at.place = s.ready.PushBack(at)
	v.count(at, +1)
}

// remove does nothing for nil.
func (v *values) remove(at *slot) {
	s := v.slots
	switch {
	case at == nil:
		return
	case at.value != nil:
		s.ready.Remove(at.place)
		v.count(at, -1)
	case at.place != nil:
		s.unread.Remove(at.place)
	}
	delete(s.byKey, at.key)
}

// forget is for a topic of which the client has been given something newer.
func (v *values) forget(key valueKey) {
	if v.idle() {
		return
	}
	s := v.lock()
	defer v.unlock()
	s.see(key)
	v.remove(s.byKey[key])
}

// take removes the ready slots that have waited longest, for about room bytes, and reports whether more are ready.
func (v *values) take(dst []*slot, room int) (_ []*slot, more bool) {
	if v.idle() {
		return dst, false
	}
	s := v.lock()
	defer v.unlock()
	for room > 0 && s.ready.Len() > 0 {
		first := s.ready.Front().Value.(*slot)
		v.remove(first)
		if v.hub.reaches(first.sub, first.key.topic) { // the grant may have changed
			dst = append(dst, first)
			room -= letterWeight + first.value.Size()
		}
	}
	return dst, s.ready.Len() > 0
}

// waiting reports whether a value is ready, and how long it may wait for others.
func (v *values) waiting() (ready bool, delay time.Duration) {
	if v.idle() {
		return false, 0
	}
	s := v.lock()
	defer v.unlock()
	return s.ready.Len() > 0, s.delay
}

// nextToRead begins the read of one slot, or returns nil. The unread slots take turns with the listed topics.
func (v *values) nextToRead() *slot {
	s := v.slots
	s.listingsTurn = !s.listingsTurn
	if s.listingsTurn || s.unread.Len() == 0 {
		if next := v.nextListed(); next != nil {
			return next
		}
	}
	first := s.unread.Front()
	if first == nil {
		return nil
	}
	next := s.unread.Remove(first).(*slot)
	next.place, next.read = nil, true
	return next
}
