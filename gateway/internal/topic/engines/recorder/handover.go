package recorder

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
)

// A holder that drains hands over in a quiet moment:
//
//  1. The heir learns how many publications the holder has received.
//  2. The heir's engines confirm the patterns, and then it begins to queue.
//  3. The holder's engines confirm too. If its count is still the same, it stops, and names the heir in the lease.
//
// Where one server orders all publications, none then lies between the two confirmations. The holder has all that came
// before them and the heir all that come after.

// handOverTimeout is how long a quiet moment is waited for.
const handOverTimeout = 3 * time.Second

var errHandedOver = errors.New("another node goes on")

// Leave has this node take the lease no more, and offer it if it holds it.
func (r *Recorder) Leave() { r.leftAt.Store(new(time.Now())) }

func (t *term) offered() bool {
	leftAt := t.leftAt.Load()
	return leftAt != nil && time.Since(*leftAt) < handOverTimeout && t.coverage.Load().SingleServer
}

// AwaitHandOver waits a moment for another node to take what Leave has offered.
func (r *Recorder) AwaitHandOver(ctx context.Context) {
	t, heard := r.term.Load(), r.successor.Load()
	if t == nil || !t.recording() || !t.offered() || heard == nil || time.Since(*heard) > lapseAfter {
		return
	}
	ctx, cancel := context.WithDeadline(ctx, r.leftAt.Load().Add(handOverTimeout))
	defer cancel()
	select {
	case <-t.done:
	case <-ctx.Done():
	}
}

// yield is the holder's third step.
func (t *term) yield(q question) (a answer) {
	t.listening.Lock()
	defer t.listening.Unlock()
	err := t.listen(t.patterns())
	t.mu.Lock()
	defer t.mu.Unlock()
	a.Coverage, a.Received = *t.coverage.Load(), t.received
	a.Coverage.Leaving = err == nil && t.cause == nil && t.offered()
	a.Yielded = a.Coverage.Leaving && q.Term == t.id && q.Received == t.received && slices.Equal(q.Heard, a.Coverage.Heard)
	if a.Yielded {
		t.heir = q.Heir
		t.stopLocked(errHandedOver)
	}
	return a
}

func (t *term) count() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.received
}

// inheriting reports whether the holder may have yielded to the term that this node is queueing for.
func (c *candidate) inheriting() bool { return c.predecessor != "" && c.predecessor == c.value }

// follow is the step of a node that finds the lease in good hands.
func (c *candidate) follow(ctx context.Context, eligible bool) error {
	known := c.coverage.Load()
	switch {
	case c.inheriting():
		return nil
	case eligible && known != nil && known.Leaving && known != c.offer:
		c.offer = known
		return c.inherit(ctx)
	case c.predecessor != "": // another node was quicker
		c.predecessor = ""
		c.stopListening(ctx)
	}
	if c.engines.Attached() || !c.covered() {
		c.refresh()
	}
	return nil
}

// inherit looks for a quiet moment, for one tick.
func (c *candidate) inherit(ctx context.Context) error {
	q := question{Term: c.value}
	for start := time.Now(); time.Since(start) < tick; {
		losses := c.losses.Load()
		own, err := c.hear(ctx, c.patterns())
		if err != nil || !own.SingleServer {
			break
		}
		t := c.newTerm()
		t.coverage.Store(own)
		t.opening = seamless
		c.term.Store(t)
		if c.losses.Load() != losses { // that call of Lost may not have found t
			break
		}
		q.Heir, q.Heard = t.id, own.Heard
		a, err := c.ask(ctx, q)
		if a.Yielded || err != nil && !errors.Is(err, nats.ErrNoResponders) {
			c.predecessor = c.value
			return err
		}
		c.term.Store(nil)
		if err != nil || !a.Coverage.Leaving {
			break
		}
		q.Received = a.Received
	}
	c.term.Store(nil)
	c.stopListening(ctx)
	c.refresh()
	return nil
}
