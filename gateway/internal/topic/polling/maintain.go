package polling

import (
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// blankExpiry is the expiry of a subscriber without topics, which keeps a flood
// of made-up ids from holding their places for long.
const blankExpiry = time.Minute

func (o *Registry) noteChange() { wait.Wake(o.changed) }

// inParallel calls fn for each item, with a bound on the calls that wait for NATS side by side.
func inParallel[T any](items []T, fn func(T)) {
	var calls errgroup.Group
	calls.SetLimit(32)
	for _, item := range items {
		calls.Go(func() error {
			fn(item)
			return nil
		})
	}
	_ = calls.Wait() // no call fails
}

func (o *Registry) maintain() {
	interval := min(o.Expiry/8, 5*time.Second)
	tick := time.NewTicker(interval)
	defer tick.Stop()
	// After a change reconcile runs twice, because other nodes react to the change too.
	for aged, looksDue := time.Now(), 0; ; {
		select {
		case <-o.ctx.Done():
			return
		case <-o.changed:
			looksDue = 2
			tick.Reset(interval)
		case <-tick.C:
		}
		if looksDue > 0 && o.reconcile(o.ctx) == nil {
			looksDue--
		}
		age := time.Since(aged) > replayAge
		if age {
			aged = time.Now()
		}
		inParallel(o.all(), func(b *mailbox) { b.tidy(age) })
		o.wakeRemoteReaders()
	}
}

// wakeRemoteReaders has each remote reader read again. That keeps its mailbox from
// expiring, finds a new owner, and makes up for a wake-up that was lost.
func (o *Registry) wakeRemoteReaders() {
	o.mu.Lock()
	remote := slices.Collect(maps.Values(o.remoteReaders))
	o.mu.Unlock()
	for _, r := range remote {
		r.wake()
	}
}

func (b *mailbox) tidy(age bool) {
	if !b.op.TryLock() {
		return // in use
	}
	defer b.op.Unlock()
	o := b.registry
	expiry := o.Expiry
	if len(b.topics) == 0 {
		expiry = min(expiry, blankExpiry)
	}

	b.mu.Lock()
	if b.local != nil && b.local.closed.Load() { // it closed while its read was under way
		b.local, b.waiting = nil, false
	}
	if b.local != nil {
		b.touched = o.now()
	}
	if age {
		b.dropAged()
	}
	closed, touched := b.state != stateOpen, b.touched
	b.mu.Unlock()

	switch {
	case closed:
	case o.now()-touched > expiry || b.expired():
		b.forget()
	case touched-b.saved > o.Expiry/4:
		_ = b.save() // tried again at the next visit
	}
}

// dropAged drops the messages that had been read at its last call. mu is held.
func (b *mailbox) dropAged() {
	for b.aged > 0 {
		b.dropOldest(noticeNoReplay)
	}
	b.aged = int32(b.indexAfter(b.cursor))
}

// forget ends the subscriber. op is held.
func (b *mailbox) forget() {
	if b.revision != 0 {
		ctx, cancel := b.registry.storeCall()
		defer cancel()
		_ = b.registry.records.Delete(ctx, b.id, b.revision) // else it expires by itself
	}
	b.remove()
	b.reportUser(false)
}
