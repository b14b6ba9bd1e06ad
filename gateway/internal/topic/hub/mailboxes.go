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
	Receive(run *Run)
	// Gap says that publications may have been missed.
	Gap()
}

// Run is consecutive publications to one topic, which mailboxes share. A burst so costs a mailbox one step for each
// run, and not for each publication. Its fields never change.
type Run struct {
	Publications []*Publication
	// Size is the sum of their sizes.
	Size int

	holders atomic.Int32
	first   [1]*Publication // backs Publications until there is a second
}

// NewRun returns a run of one publication.
func NewRun(p *Publication) *Run {
	run := &Run{Size: p.Size(), first: [1]*Publication{p}}
	run.Publications = run.first[:]
	return run
}

// Hold counts one more (+1) or one fewer (-1) mailbox that keeps r. It returns the
// size of the publications that thereby got their first holder or lost their last.
func (r *Run) Hold(step int) (size int) {
	if r.holders.Add(int32(step)) != int32(max(step, 0)) {
		return 0
	}
	for _, p := range r.Publications {
		if p.hold(step) {
			size += p.Size()
		}
	}
	return size
}

const (
	// fewSubscribers is the largest topic whose mailboxes cost less to fill than to hand to their loops.
	fewSubscribers = 32
	// letterWeight is what any publication counts towards the bounds below.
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
	filling       sync.Mutex    // held from taking a run until all its mailboxes have it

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

// toMailboxes gives p to one group. from is the caller's loop, or nil.
func (p *sharedPublication) toMailboxes(from *loop.Loop, to audience) {
	q := p.hub.fillQueueAt(to.Home())
	if p.fanOut <= fewSubscribers && q.filled.Load() == q.added.Load() { // so p overtakes nothing
		if p.alone == nil {
			p.alone = NewRun(&p.Publication)
		}
		fill(to, p.alone)
		return
	}
	q.add(from, letter{&p.Publication, to, letterWeight + p.Size() + p.fanOut/len(p.hub.fillQueues)})
	for q.overfull() {
		q.fillNext()
	}
}

func fill(to audience, run *Run) (visits int) {
	to.Each(func(sub *subscription) {
		sub.Member.extras().sink.(Mailbox).Receive(run)
		visits++
	})
	return visits
}

func (q *fillQueue) add(from *loop.Loop, l letter) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.letters = append(q.letters, l)
	q.work += l.work
	q.added.Add(1)
	q.post(from)
}

// post has the loop call Run, if there is something to fill. mu is held.
func (q *fillQueue) post(from *loop.Loop) {
	if !q.posted && len(q.letters) > 0 {
		q.posted = true
		q.loop.PostFrom(from, q, q.letters[0].work)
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
		q.post(l)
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

// fillNext gives the next run to its mailboxes. bytes is 0 if there is none.
func (q *fillQueue) fillNext() (bytes, visits int) {
	q.filling.Lock()
	defer q.filling.Unlock()
	run, to, bytes := q.take()
	if run == nil {
		return 0, 0
	}
	defer q.filled.Add(uint64(len(run.Publications)))
	return bytes, fill(to, run)
}

// take removes the first letter, and those after it that are for the same mailboxes.
func (q *fillQueue) take() (run *Run, to audience, bytes int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, l := range q.letters {
		size := l.publication.Size()
		if run == nil {
			run, to = NewRun(l.publication), l.to
		} else if l.to == to && bytes+letterWeight+size <= q.runBytes() {
			run.Publications = append(run.Publications, l.publication)
			run.Size += size
		} else {
			break
		}
		bytes += letterWeight + size
		q.work -= l.work
	}
	if run != nil {
		clear(q.letters[:len(run.Publications)])
		q.letters = q.letters[len(run.Publications):]
	}
	return run, to, bytes
}
