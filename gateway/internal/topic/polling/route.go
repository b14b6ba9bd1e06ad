package polling

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
)

const (
	// requestTimeout lets a request outwait the time in which a dead owner is replaced.
	requestTimeout = 12 * time.Second
	// checkTimeout is how long an owner waits for the store before it asks whether it is alone.
	checkTimeout = time.Second
	// slowRequest is the time after which a client may have timed out.
	slowRequest = time.Second
	// adoptionDelay is how long a dead owner must stay dead after the store has
	// answered. When a partition heals, the store may answer before the nodes do.
	adoptionDelay = time.Second
)

// errRetry means that a request has done nothing, and that another try may succeed.
var errRetry = errors.New("the subscriber's mailbox is busy, moving or on a node that cannot be reached; try again")

// do runs a request wherever its mailbox is, and waits while that cannot serve it.
func (o *Registry) do(ctx context.Context, r request) (Batch, error) {
	r.started = o.now()
	for tries := 0; ; tries++ {
		if r.Order == SideBySide && o.now()-r.started > subscribeGrace {
			r.Order = graceOver
		}
		batch, err := o.try(ctx, &r)
		switch {
		case !errors.Is(err, errRetry):
			return batch, err
		case o.abandoned(ctx, &r) || o.now()-r.started > requestTimeout:
			return batch, unavailable(err)
		}
		time.Sleep(min(time.Duration(tries*tries)*time.Millisecond, 200*time.Millisecond))
	}
}

// abandoned reports whether a request's client has given up. A client may close its
// side and still wait for the answer, so that counts only once the request is slow.
func (o *Registry) abandoned(ctx context.Context, r *request) bool {
	slow := slowRequest
	if r.Order != InOrder {
		slow += subscribeGrace
	}
	return ctx.Err() != nil || o.Cluster != nil && r.closed != nil && o.now()-r.started > slow && r.closed()
}

func (o *Registry) try(ctx context.Context, r *request) (Batch, error) {
	b := o.find(r.ID)
	if b != nil && r.decoded.Type == signal.Publish && r.Op == opPost && o.ownershipChecked() {
		return b.serve(ctx, *r) // a publish neither reads nor changes the mailbox, so it needs no look-up
	}
	record, err := o.lookUp(r.ID, b != nil)
	r.unchecked = b != nil && errors.Is(err, store.ErrUnavailable)
	if r.unchecked && o.ownershipChecked() && o.Cluster.Alone() {
		err = store.ErrNotFound // see heldBack
	}
	switch {
	case o.abandoned(ctx, r): // while the store was being asked
		return Batch{}, errRetry
	case r.unchecked && !errors.Is(err, store.ErrNotFound):
		return Batch{}, errRetry
	case err != nil && !errors.Is(err, store.ErrNotFound):
		return Batch{}, unavailable(err)
	case b != nil && !b.yieldTo(record):
		if r.receipt != nil {
			r.receipt.owner = o.node
		}
		return b.serve(ctx, *r)
	case err != nil && r.Op == opRead && r.Reader == readerKey{} && r.After == 0:
		return Batch{}, nil
	case err != nil:
		err = o.create(r)
	case o.mayAdopt(record, &r.orphanedAt):
		err = o.adopt(record)
	case record.Node != o.node:
		return o.forward(ctx, record.Node, *r)
	}
	if err == nil {
		err = errRetry // the mailbox is here by now
	}
	return Batch{}, err
}

// lookUp returns a subscriber's record, which says who owns the mailbox.
func (o *Registry) lookUp(id string, held bool) (subscribers.Subscriber, error) {
	if o.Cluster == nil { // a single node has every stored subscriber in memory
		return subscribers.Subscriber{}, store.ErrNotFound
	}
	timeout := requestTimeout
	if held && o.ownershipChecked() {
		timeout = checkTimeout
	}
	ctx, cancel := context.WithTimeout(o.ctx, timeout)
	defer cancel()
	return o.records.Get(ctx, id)
}

// heldBack reports whether a read must wait for the store. A node that reaches
// neither the store nor another node goes on serving its own publications, which no
// adopter can get. It holds back the other nodes', since an adopter may have given
// the client later ones. An event id that it never gave out shows an adopter too.
func (b *mailbox) heldBack(r *request) bool {
	if !r.unchecked || r.Op == opPost {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return r.After > b.lastID || slices.ContainsFunc(b.entries[b.indexAfter(b.resumeAt(r.After)):], func(e entry) bool {
		return e.Publication != nil && e.Publication.Origin != 0 && e.Publication.Origin != b.registry.node
	})
}

// create opens the mailbox of a new subscriber.
func (o *Registry) create(r *request) error {
	record := subscribers.Subscriber{
		ID: r.ID, Owner: r.grant.Subject(), Expires: r.grant.Expires(), Issued: r.grant.Issued(), Admin: r.grant.Admin(),
	}
	if !o.Hub.PresenceTopics.Empty() {
		record.Info = r.grant.Info()
	}
	return o.open(record, 0, func(b *mailbox) error {
		if r.After != 0 { // the client has had an id, so it had a mailbox
			b.notify(noticeForgotten)
		}
		err := b.save()
		if err == nil {
			b.reportUser(true)
		}
		return err
	})
}
