package cluster

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// entryWeight is what any entry counts towards the outbox's bound.
	entryWeight = 128
	// outboxShare is the part of --max-queue-bytes past which a publisher empties the outbox itself.
	outboxShare = 64
)

// outbox is where publishers leave their publications without taking a lock. It is a list, newest first, that
// grows by compare-and-swap. That one step also gives a publication its serial, so the list is in their order.
// The last entry is a mark, which stands for all that was collected before. Replacing the list
// with a new mark also makes each publisher that is about to add an entry start over.
type outbox struct {
	newest atomic.Pointer[entry]
	_      [64]byte // keeps what publishers only read off this cache line
}

func (o *outbox) empty() bool { return o.newest.Load().earlier == nil }

// entry is a publication or direct message in the outbox, or a mark.
type entry struct {
	earlier *entry // nil in a mark

	// These describe the list from here on, and never change once the entry is in it.
	serial uint64
	weight int
	open   bool // the node is serving, so entries may be added
	due    bool // some entry has a body, and the sending goroutine has been woken

	bucket      uint32
	hash        uint64
	node, peer  uint64 // the addressee of a direct message, and otherwise 0
	body, topic []byte // nil if no node can want it; topic is a part of body
}

// slab is memory that entries and small bodies are cut from, so that they share an allocation. No part is used twice.
type slab struct {
	entries []entry
	bytes   []byte
}

const (
	slabEntries = 64
	slabBytes   = 8 << 10
)

var slabs = sync.Pool{New: func() any { return new(slab) }}

func (s *slab) entry() (e *entry) {
	if len(s.entries) == 0 {
		s.entries = make([]entry, slabEntries)
	}
	e, s.entries = &s.entries[0], s.entries[1:]
	return e
}

// room returns an empty slice with a capacity of size.
func (s *slab) room(size int) (room []byte) {
	if size > slabBytes/4 {
		return make([]byte, 0, size)
	}
	if size > len(s.bytes) {
		s.bytes = make([]byte, slabBytes)
	}
	room, s.bytes = s.bytes[:0:size], s.bytes[size:]
	return room
}

func (e *entry) fill(p *hub.Publication, s *slab) {
	var head [64]byte
	var sender [128]byte
	parts := pack(head[:0], p, sender[:0])
	e.body = parts.appendTo(s.room(parts.size()))
	e.topic = e.body[len(parts[0]):][:len(p.Topic)]
}

// enqueue puts p in the outbox, for a peer on a node or, if those are 0, for all nodes that want it. It returns p's
// serial, or 0 if this node is not serving.
func (c *Cluster) enqueue(p *hub.Publication, node, peer uint64) (serial uint64, err error) {
	s := slabs.Get().(*slab)
	defer slabs.Put(s)
	e := s.entry()
	*e = entry{open: true, bucket: bucketOf(p.Topic), hash: c.hashOf(p.Topic), node: node, peer: peer}
	var newest *entry
	for added := false; !added; added = c.outbox.newest.CompareAndSwap(newest, e) {
		newest = c.outbox.newest.Load()
		if !newest.open {
			return 0, nil
		}
		if err := c.hasRoom(1); err != nil {
			return 0, err
		}
		// A new want replaces the newest entry. So if this misses one, the swap fails and it looks again.
		if e.body == nil && (peer != 0 || c.wanted.mayHave(e.hash)) {
			e.fill(p, s)
		}
		e.earlier, e.serial, e.weight = newest, newest.serial+1, newest.weight+entryWeight+len(e.body)
		e.due = newest.due || e.body != nil
	}
	switch {
	case e.weight > c.server.Limits.QueueBytes.Max/outboxShare:
		c.lock() // which empties the outbox
		c.unlock()
	case e.due && !newest.due:
		wait.Wake(c.wake)
	}
	return e.serial, nil
}

// collect replaces the outbox's entries with a new mark, and gives them to the links. c.mu is held.
func (c *Cluster) collect() {
	mark := c.marks.entry()
	mark.open = c.phase == phaseServing
	var e *entry
	for swapped := false; !swapped; swapped = c.outbox.newest.CompareAndSwap(e, mark) {
		e = c.outbox.newest.Load()
		mark.serial = e.serial
	}
	for ; e.earlier != nil; e = e.earlier {
		c.collected = append(c.collected, e)
	}
	for _, e := range slices.Backward(c.collected) {
		c.route(e)
		e.earlier, e.body, e.topic = nil, nil, nil // or one slab would keep all before it
	}
	clear(c.collected)
	c.collected = c.collected[:0]
}

// setPhase opens or closes the outbox along with the change. c.mu is held.
func (c *Cluster) setPhase(p phase) {
	c.phase = p
	c.collect()
}
