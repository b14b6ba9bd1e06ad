package hub

import (
	"sync"
	"time"
)

// callbackWeight is the overhead, in bytes, counted for each queued publication.
const callbackWeight = 64

// catchUpPause is how long a callback waits before it tries its backlog again.
const catchUpPause = 250 * time.Millisecond

// Callback is a subscriber that calls a function. It has a goroutine only while
// publications are queued. When the queue is full it drops the oldest, and the
// next call has missed set.
type Callback struct {
	Client Client

	hub *Hub

	mu         sync.Mutex
	fn         func(p *Publication, missed bool) // nil before Set, and once stopped
	earlier    []Publication                     // one page of the history, which comes first
	backlog    *Backlog                          // the later pages, or nil
	skipped    bool                              // the history has dropped some of them
	queue      []*Publication
	bytes      int
	missed     bool
	running    bool
	valuesTurn bool // the values of latest topics take turns with the queue
}

// NewCallback returns a subscriber with no subscriptions, and with the grant and the account of owner. What it gets waits
// for the first call of Set.
func (h *Hub) NewCallback(owner *Client) *Callback {
	c := &Callback{hub: h}
	h.InitSink(&c.Client, Kind{}, 0, c)
	c.Client.Roam(owner.Account())
	c.Client.SetGrant(owner.Grant())
	return c
}

// Close ends the subscriptions and the calls. A call that has begun runs on.
func (c *Callback) Close() {
	c.Set(nil, Subscribed{})
	c.hub.Close(&c.Client)
}

// Set replaces the function, which first gets what the answer says that c has missed.
func (c *Callback) Set(fn func(p *Publication, missed bool), answer Subscribed) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fn, c.earlier, c.backlog = fn, answer.Page.Publications, answer.Backlog
	if b := c.backlog; b != nil {
		b.MustRecover = false // a callback cannot subscribe again, so it goes on after a gap
		b.held.Gaps = nil     // the answer has told of these
	}
	c.start()
}

// CatchingUp reports whether c's subscription is not live yet. Set would then leave it so.
func (c *Callback) CatchingUp() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.backlog != nil
}

func (c *Callback) due() bool {
	valuesWait, _ := c.Client.ValuesWait()
	return c.fn != nil && (valuesWait || c.backlog != nil || len(c.earlier)+len(c.queue) > 0)
}

func (c *Callback) start() {
	if !c.running && c.due() {
		c.running = true
		go c.run()
	}
}

// Receive implements Sink.
func (c *Callback) Receive(p *Publication) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for pending := c.hub.limits.PendingBytes; c.bytes > pending.Max; c.missed = true {
		_ = pending.Refuse()
		c.pop()
	}
	c.queue = append(c.queue, p)
	c.bytes += p.Size() + callbackWeight
	c.start()
}

// Wake implements Sink.
func (c *Callback) Wake() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.start()
}

// Gap implements Sink.
func (c *Callback) Gap() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.missed = true
}

func (c *Callback) pop() (p *Publication) {
	p, c.queue[0] = c.queue[0], nil
	c.queue, c.bytes = c.queue[1:], c.bytes-p.Size()-callbackWeight
	return p
}

func (c *Callback) run() {
	s := c.hub.server
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.due() {
		if c.backlog != nil && len(c.earlier) == 0 {
			c.turnPage()
			continue
		}
		fn := c.fn
		p, missed := c.next()
		if p == nil {
			continue
		}
		c.mu.Unlock()
		s.Metrics.Contain(s.Log, "a subscription's callback", func() { fn(p, missed) })
		c.mu.Lock()
	}
	c.earlier, c.queue, c.bytes, c.running = nil, nil, 0, false
}

// turnPage takes the backlog's next page, if it has one yet. It lets go of c.mu meanwhile.
func (c *Callback) turnPage() {
	b := c.backlog
	c.mu.Unlock()
	page, ended := c.awaitPage(b)
	c.mu.Lock()
	if c.backlog != b { // it has been closed
		return
	}
	c.earlier, c.skipped = page.Publications, c.skipped || len(page.Gaps) > 0
	if ended {
		c.backlog = nil
	}
}

// awaitPage blocks while the store is read. A failure only pauses it, since a callback cannot be told of one.
func (c *Callback) awaitPage(b *Backlog) (page Page, ended bool) {
	room, filled := maxFill, make(chan struct{})
	ended, err := b.tryDrain(func() int { return room }, func(p *Page) { page, room = *p, 0 }, func() { close(filled) })
	var paused <-chan time.Time
	switch {
	case err != nil:
		paused = time.After(catchUpPause)
	case ended || room == 0:
		return page, ended
	}
	select {
	case <-filled:
	case <-paused:
	case <-c.hub.server.Done():
		ended = true
	}
	return page, ended
}

// next returns nil in a turn of the values, if there is none.
func (c *Callback) next() (p *Publication, missed bool) {
	if len(c.earlier) > 0 {
		p, c.earlier = &c.earlier[0], c.earlier[1:]
		missed, c.skipped = c.skipped, false
		return p, missed
	}
	c.valuesTurn = !c.valuesTurn || len(c.queue) == 0
	if !c.valuesTurn {
		p = c.pop()
	} else if taken := c.Client.TakeValues(1); len(taken) > 0 {
		p = taken[0]
	} else {
		return nil, false
	}
	missed, c.missed, c.skipped = c.missed || c.skipped, false, false
	return p, missed
}
