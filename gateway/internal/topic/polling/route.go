package polling

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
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
	if r.onLoop {
		return o.doOnLoop(r)
	}
	r.started = o.now()
	for tries := 0; ; tries++ {
		if r.Order == SideBySide && o.now()-r.started > subscribeGrace {
			r.Order = graceOver
		}
		batch, err := o.try(ctx, &r)
		if !errors.Is(err, errRetry) {
			return batch, err
		}
		if o.abandoned(ctx, &r) || o.now()-r.started > requestTimeout {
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
	mayHaveTimedOut := o.Cluster != nil && o.now()-r.started > slow
	return ctx.Err() != nil || mayHaveTimedOut && r.closed != nil && r.closed()
}

// try makes one attempt. It opens a mailbox that is missing, and leaves the request to the next attempt.
func (o *Registry) try(ctx context.Context, r *request) (Batch, error) {
	b := o.find(r.ID)
	here := b != nil
	if here && r.command.Verb == Publish && o.ownershipChecked() {
		return b.serve(ctx, *r) // a publish neither reads nor changes the mailbox, so it needs no look-up
	}

	record, err := o.lookUp(r.ID, here)
	if o.abandoned(ctx, r) { // while the store was being asked
		return Batch{}, errRetry
	}
	if here && errors.Is(err, store.ErrUnavailable) {
		return b.serveWithoutStore(ctx, *r)
	}
	if err != nil {
		return Batch{}, unavailable(err)
	}
	if here && !b.yieldTo(record) {
		return b.serve(ctx, *r)
	}

	// The mailbox is not on this node.
	unknown := record.Revision == 0
	switch {
	case unknown && r.firstPoll():
		return Batch{}, nil // there is nothing to read, and nothing to keep
	case unknown:
		return Batch{}, cmp.Or(o.create(r), errRetry)
	case o.mayAdopt(record, &r.orphanedAt):
		return Batch{}, cmp.Or(o.adopt(record), errRetry)
	case record.Node == o.node: // which is draining, and so adopts nothing
		return Batch{}, errRetry
	default:
		return o.forward(ctx, record.Node, *r)
	}
}

// firstPoll reports whether r is a plain poll by a client that has had no event id.
func (r *request) firstPoll() bool { return r.Op == opRead && r.Reader == readerKey{} && r.After == 0 }

// lookUp returns a subscriber's record, which says who owns the mailbox. If there is none, its Revision is 0.
func (o *Registry) lookUp(id string, here bool) (subscribers.Subscriber, error) {
	if o.Cluster == nil { // a single node has every stored subscriber in memory
		return subscribers.Subscriber{}, nil
	}
	timeout := requestTimeout
	if here && o.ownershipChecked() {
		timeout = checkTimeout
	}
	ctx, cancel := context.WithTimeout(o.ctx, timeout)
	defer cancel()
	record, err := o.records.Get(ctx, id)
	return record, log.IgnoreNotFound(err)
}

// serveWithoutStore serves a request although the store cannot say who owns the mailbox.
// Only a node that reaches no other node does that, and only as far as heldBack allows.
func (b *mailbox) serveWithoutStore(ctx context.Context, r request) (Batch, error) {
	if !b.registry.ownershipChecked() || !b.registry.Cluster.Alone() {
		return Batch{}, errRetry
	}
	r.unchecked = true
	return b.serve(ctx, r)
}

// heldBack reports whether a read must wait for the store. A node that is alone goes on
// serving its own publications, which no adopter can get. It holds back the other nodes',
// since an adopter may have given the client later ones.
func (b *mailbox) heldBack(r *request) bool {
	if !r.unchecked || r.Op == opPost {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if r.After > b.lastID { // an adopter gave out that id
		return true
	}
	unread := b.entries[b.indexAfter(b.resumeAt(r.After)):]
	foreign := func(p *hub.Publication) bool { return p.Origin != 0 && p.Origin != b.registry.node }
	return slices.ContainsFunc(unread, func(e entry) bool { return slices.ContainsFunc(e.Run.Publications, foreign) })
}

// create opens the mailbox of a new subscriber.
func (o *Registry) create(r *request) error {
	record := subscribers.Subscriber{
		ID: r.ID, Owner: r.grant.Subject(), Expires: r.grant.Expires(), Issued: r.grant.Issued(), Admin: r.grant.Admin(),
		Info: r.grant.Info(), // new rules may bring presence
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
