package polling

import (
	"sync/atomic"
	"time"
)

// A read that is not answered in the same turn of a loop only offers its batch.
// The cursor moves when the reading node confirms that the client was given it.
// Until then a read from the cursor waits, so that it neither skips nor repeats.

// offerTimeout outlasts the time in which the reading node is found dead.
const offerTimeout = 6 * time.Second

// offer is a batch that is on its way to a client.
type offer struct {
	receipt uint64
	at      time.Duration // by Registry.now
}

// offerOpen reports whether an offer is open. It ends one that has timed out. mu is held.
func (b *mailbox) offerOpen() bool {
	p := b.pending
	if p == nil || p.offer == (offer{}) {
		return false
	}
	if b.registry.now()-p.offer.at < offerTimeout {
		return true
	}
	p.offer, b.mayRepeat = offer{}, true
	return false
}

// settle ends an offer. upTo is the id that the client has got as far as, or 0
// if it got nothing. A late or repeated call is harmless.
func (b *mailbox) settle(receipt, upTo uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if p := b.pending; p != nil && p.offer.receipt == receipt {
		p.offer = offer{}
	}
	b.advance(upTo)
}

// advance moves the cursor. mu is held.
func (b *mailbox) advance(upTo uint64) {
	if upTo >= b.cursor && upTo <= b.lastID {
		b.cursor, b.mayRepeat = upTo, false
	}
}

// receipt is the reading node's side of an offer. Only the first settle counts.
type receipt struct {
	registry *Registry
	id       string // the subscriber's
	number   uint64 // random, and so unique in the cluster
	owner    uint64 // the node that was last asked
	settled  atomic.Bool
}

func (r *receipt) settle(upTo uint64) {
	if r == nil || r.settled.Swap(true) {
		return
	}
	if o := r.registry; r.owner != o.node {
		o.tell(r.owner, request{Op: opSettle, ID: r.id, Receipt: r.number, After: upTo})
	} else if b := o.find(r.id); b != nil {
		b.settle(r.number, upTo)
	}
}

// Confirm says that the client has been given a batch from Poll. It never blocks.
func (b *Batch) Confirm() { b.receipt.settle(b.ID) }
