package recorder

import (
	"context"
	"errors"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

const leaseName = "recorder"

// The values of a lease that no term holds.
const (
	unused   = ""         // no node has had both an engine and a stored topic
	released = "released" // a term has ended, and subscribers are yet to be told
	down     = "down"     // no node hears its broker. The nodes with an engine renew this
	retired  = "retired"  // no node has an engine any more, so positions recover again
)

const (
	tick = 500 * time.Millisecond
	// validFor is how long a holder trusts a renewal. A lease lapses when another node has seen none for lapseAfter.
	validFor, lapseAfter = 2500 * time.Millisecond, 3 * time.Second
	// retireAfter is how long an outage goes on after the last node with an engine has gone. It covers a restart.
	retireAfter = 30 * time.Second
	// closeTimeout bounds the last writes of a node that stops.
	closeTimeout = time.Second
)

var (
	errDeposed = errors.New("another node has taken over")
	errStopped = errors.New("the gateway is stopping")
	errUnused  = errors.New("no topic is stored any more")
)

// candidate is a node's view of the lease. It belongs to one goroutine.
type candidate struct {
	*Recorder
	value    string
	revision uint64
	held     *term

	lookedAt  time.Time
	unchanged time.Duration // how long the revision has been seen to stand, while the store answered
	lostEarly bool          // a term stopped before it began

	predecessor string    // the term that may have yielded to this node
	offer       *coverage // the holder's latest that this node has acted on
}

func (c *candidate) run(ctx context.Context) {
	defer c.close()
	for ctx.Err() == nil {
		var next <-chan time.Time
		if pause, again := c.step(ctx); again {
			next = time.After(pause)
		}
		select {
		case <-next:
		case <-c.wake:
		case <-ctx.Done():
		}
	}
}

// step returns when the next one is due. Without an engine or another node, or without stored topics, that is never.
func (c *candidate) step(ctx context.Context) (pause time.Duration, again bool) {
	if c.held != nil {
		c.hold(ctx)
		return tick, true
	}
	if !c.hub.Rules().AnyStored() {
		c.expect()
		return 0, false
	}
	err := c.read(ctx)
	if err == nil {
		err = c.watch(ctx)
	}
	if err != nil && ctx.Err() == nil && !errors.Is(err, store.ErrConflict) {
		c.server.Log.Debug("cannot settle which node stores what engines deliver", "error", err)
	}
	if c.inheriting() {
		return tick / 25, true
	}
	return tick, err != nil || c.store.Shared() || c.engines.Attached()
}

func (c *candidate) read(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, store.AttemptTimeout)
	defer cancel()
	value, revision, err := c.meta.Lease(ctx, leaseName)
	c.unchanged += min(time.Since(c.lookedAt), tick)
	c.lookedAt = time.Now()
	if err != nil || revision != c.revision {
		c.unchanged = 0
	}
	if err == nil {
		c.value, c.revision = value, revision
	}
	return err
}

func (c *candidate) write(ctx context.Context, value string) error {
	ctx, cancel := context.WithTimeout(ctx, store.AttemptTimeout)
	defer cancel()
	revision, err := c.meta.SetLease(ctx, leaseName, value, c.revision)
	if err == nil {
		c.value, c.revision, c.unchanged = value, revision, 0
	}
	return err
}

func inUse(value string) bool { return value != unused && value != retired }

func isHeld(value string) bool { return inUse(value) && value != released && value != down }

// watch is the step of a node that does not hold the lease.
func (c *candidate) watch(ctx context.Context) error {
	alone, eligible := !c.store.Shared(), c.eligible()
	if t := c.term.Load(); t != nil && t.id == c.value {
		return c.take(ctx, t) // it was handed over, or the answer to a write was lost
	}
	c.observe()
	if isHeld(c.value) && !alone && c.unchanged < lapseAfter {
		return c.follow(ctx, eligible)
	}
	if eligible {
		// This also passes over the copies that an earlier holder may have stored.
		if _, err := c.hear(ctx, nil); err == nil {
			return c.acquire(ctx)
		}
	}
	switch {
	case !inUse(c.value) && !eligible:
		return nil
	case !inUse(c.value), c.value == down && eligible && !alone && c.unchanged >= lapseAfter:
		return c.setOutage(ctx, down)
	case !c.engines.Attached() && (alone || c.value == down && c.unchanged >= retireAfter):
		return c.announce(ctx, retired)
	case c.value != down && (eligible || c.unchanged >= 2*tick): // which gives a node with an engine the first turn
		return c.announce(ctx, down)
	}
	return nil
}

// observe acts on the lease as it was read.
func (c *candidate) observe() {
	c.leased.Store(inUse(c.value))
	if !inUse(c.value) {
		c.coverage.Store(nil)
	}
	switch {
	case c.value == down:
		c.coverage.Store(new(coverage))
		c.term.Store(nil)
	case c.value == unused || !c.store.Shared():
		c.expect()
	case !c.inheriting():
		c.discard()
	}
}

// discard drops what was queued in the hope of the first term. Its holder may not have subscribed in time to get that too.
func (c *candidate) discard() {
	t := c.term.Swap(nil)
	if t == nil || t.opening == seamless || t.count() == 0 {
		return
	}
	for _, name := range c.hub.Names() {
		if name.Pattern || c.hub.Keeps(name) {
			c.hub.Interrupt(name)
		}
	}
}

// expect queues what engines deliver before the lease is taken, for when no other node can have stored it.
func (c *candidate) expect() {
	t := c.term.Load()
	if t == nil || t.stopped() != nil {
		c.lostEarly = c.lostEarly || t != nil && t.count() > 0
		c.term.Store(c.newTerm())
	}
}

// announce tells the live subscribers of an outage, or of the end of one that no term ends.
func (c *candidate) announce(ctx context.Context, value string) error {
	if err := c.breakAll(ctx, c.patterns()); err != nil {
		return err
	}
	return c.setOutage(ctx, value)
}

func (c *candidate) setOutage(ctx context.Context, value string) error {
	err := c.write(ctx, value)
	c.observe()
	return err
}

func (c *candidate) acquire(ctx context.Context) error {
	if c.inheriting() { // the holder may have stored some of what is queued
		c.term.Store(nil)
	}
	c.predecessor = ""
	c.expect()
	t := c.term.Load()
	t.opening = withGap
	if c.value == unused && !c.lostEarly {
		t.opening = withGapIfStored
	}
	return c.take(ctx, t)
}

func (c *candidate) take(ctx context.Context, t *term) error {
	if err := c.renew(ctx, t); err != nil {
		return err
	}
	c.held, c.lostEarly, c.predecessor = t, false, ""
	c.leased.Store(true)
	t.begin(c.revision)
	c.refresh()
	return nil
}

func (c *candidate) renew(ctx context.Context, t *term) error {
	until := time.Now().Add(validFor)
	err := c.write(ctx, t.id)
	if err == nil && c.store.Shared() {
		t.validUntil.Store(&until)
	}
	return err
}

// hold is the holder's step.
func (c *candidate) hold(ctx context.Context) {
	t := c.held
	if !c.hub.Rules().AnyStored() {
		t.stop(errUnused)
	}
	select {
	case <-t.done:
		c.release(ctx)
		return
	default:
	}
	if c.store.Shared() && c.value == t.id {
		if err := c.renew(ctx, t); errors.Is(err, store.ErrConflict) {
			_ = c.read(ctx) // if this fails, the next renewal conflicts again
		}
	}
	if c.value != t.id {
		t.abandon(errDeposed)
	}
	c.refresh()
}

// release ends a term that has finished. If the write fails, the lease lapses.
func (c *candidate) release(ctx context.Context) {
	t, value := c.held, released
	cause := t.stopped()
	switch {
	case t.incomplete.Load():
	case errors.Is(cause, errUnused):
		value = unused
	case errors.Is(cause, errHandedOver):
		value = t.heir
	}
	if value == released && !errors.Is(cause, errStopped) {
		c.server.Log.Warn("what engines deliver may go unstored, which is a gap in the stored topics", "cause", cause)
	}
	if c.value == t.id {
		_ = c.write(ctx, value)
	}
	c.held = nil
	c.term.Store(nil)
	c.stopListening(ctx)
	c.Changed()
}

// stopListening ends the engines' subscriptions to the stored patterns.
func (c *candidate) stopListening(ctx context.Context) { _, _ = c.hear(ctx, nil) } // they do so even if they are down

func (c *candidate) close() {
	if t := c.held; t != nil {
		t.stop(errStopped)
		timeout := time.AfterFunc(closeTimeout, t.giveUp)
		defer timeout.Stop()
		<-t.done
		ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
		defer cancel()
		c.release(ctx)
	}
	c.term.Store(nil)
}
