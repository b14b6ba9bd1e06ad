package hub

import (
	"sync"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Mailbox is like a Sink, but a topic may have very many. Each has a home on one loop, which gives it publications soon
// after they are published; see Hub.Fill. It subscribes to topics without options, and not to patterns.
type Mailbox interface {
	// Receive may keep run. Like Gap, it runs under a lock of the hub, and must not block or call the hub.
	// It may be called after the subscription has ended, until the next Fill.
	Receive(run *Run)
	notified
}

const (
	// letterWeight is what any publication counts beside its bytes.
	letterWeight = 64
	// maxRunBytes bounds a run, which a full mailbox drops whole.
	maxRunBytes = 32 << 10
	// maxQueuedWork bounds a fillQueue. A byte counts as one, and so does a mailbox to visit.
	maxQueuedWork = 4 << 20
	// After this many visits a loop lets its other work have a turn.
	visitsPerTurn = 1 << 17
)

// fillQueue is the publications that wait for the mailboxes at home on one loop. That loop fills them. But
// any goroutine may do so in its place, so that nobody has to wait for a loop, and no publication is refused.
type fillQueue struct {
	hub  *Hub
	loop *loop.Loop

	added, filled atomic.Uint64 // letters so far

	filling sync.Mutex // held from taking letters until all their mailboxes have them; guards round
	round   fillRound

	mu      sync.Mutex // guards the rest
	letters []letter
	work    int
	posted  bool // the loop has yet to call Run
}

// letter is one publication for one group of mailboxes.
type letter struct {
	publication *Publication
	to          audience
	work        int
}

// Fill returns when the mailbox c has all that was published on this node before the call. It never runs on a loop.
func (h *Hub) Fill(c *Client) { h.fillQueueAt(c.Home()).fillAll() }

// TryFill is Fill for a loop. It gives up if that would mean waiting, or more than a little work.
func (h *Hub) TryFill(c *Client) (filled bool) {
	q := h.fillQueueAt(c.Home())
	added := q.added.Load()
	if q.filled.Load() < added && q.filling.TryLock() {
		defer q.filling.Unlock()
		q.fillHolding()
	}
	return q.filled.Load() >= added
}

// receive gives run to the mailbox c.
func (c *Client) receive(run *Run) {
	if v := c.values(); !v.idle() { // it may have a value from when the topic was latest
		for _, p := range run.Publications {
			v.forget(valueKey{topic: view(p.Topic)})
		}
	}
	c.extras().sink.(Mailbox).Receive(run)
}

// toMailboxes gives p to one group.
func (p *sharedPublication) toMailboxes(handover *loop.Handover, to audience) {
	q := p.hub.fillQueueAt(to.Home())
	if p.fanOut <= smallAudience && q.filled.Load() == q.added.Load() { // so p overtakes nothing
		if p.Latest {
			to.Each(func(sub *subscription) { p.hub.keepForSink(sub, &p.Publication) })
			return
		}
		if p.alone == nil {
			p.alone = NewRun(&p.Publication)
		}
		to.Each(func(sub *subscription) { sub.Member.receive(p.alone) })
		return
	}
	q.add(handover, letter{&p.Publication, to, letterWeight + p.Size() + p.fanOut/len(p.hub.fillQueues)})
	for q.overfull() {
		q.fillNext()
	}
}

func (q *fillQueue) add(handover *loop.Handover, l letter) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.letters = append(q.letters, l)
	q.work += l.work
	q.added.Add(1)
	q.post(handover)
}

// post has the loop call Run, if there is something to fill. mu is held.
func (q *fillQueue) post(handover *loop.Handover) {
	if !q.posted && len(q.letters) > 0 {
		q.posted = true
		handover.Post(q.loop, q, q.letters[0].work)
	}
}

func (q *fillQueue) overfull() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.work > maxQueuedWork
}

// Run implements loop.Task. It stops well before a mailbox could overflow, so that the readers that it woke can read.
func (q *fillQueue) Run(l *loop.Loop) {
	defer func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.posted = false
		q.post(l.Handover())
	}()
	for bytesLeft, visitsLeft := 8*q.runBytes(), visitsPerTurn; bytesLeft > 0 && visitsLeft > 0; {
		bytes, visits := q.fillNext()
		if bytes == 0 {
			return
		}
		bytesLeft -= bytes
		visitsLeft -= visits
	}
}

func (q *fillQueue) runBytes() int { return min(maxRunBytes, q.hub.limits.PendingBytes.Max/32+1) }

func (q *fillQueue) fillAll() {
	for added := q.added.Load(); q.filled.Load() < added; {
		q.fillNext()
	}
}

// fillNext does one round. bytes is 0 if there was nothing to do.
func (q *fillQueue) fillNext() (bytes, visits int) {
	q.filling.Lock()
	defer q.filling.Unlock()
	return q.fillHolding()
}

// fillHolding is fillNext for a caller that holds filling.
func (q *fillQueue) fillHolding() (bytes, visits int) {
	defer q.round.reset()
	bytes = q.take()
	defer q.filled.Add(uint64(len(q.round.letters) + len(q.round.values)))
	return bytes, q.round.fill() + q.round.fillValues(q.hub)
}

// take moves the first letters to the round.
func (q *fillQueue) take() (bytes int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.letters) > 0 {
		l := q.letters[0]
		weight := letterWeight + l.publication.Size()
		if bytes > 0 && bytes+weight > q.runBytes() || !q.round.add(l) {
			break
		}
		bytes += weight
		q.work -= l.work
		q.letters[0] = letter{}
		q.letters = q.letters[1:]
	}
	return bytes
}
