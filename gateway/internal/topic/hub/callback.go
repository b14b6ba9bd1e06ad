package hub

import "sync"

// callbackWeight is the overhead, in bytes, counted for each queued publication.
const callbackWeight = 64

// Callback is a subscriber that calls a function. It has a goroutine only while
// publications are queued. When the queue is full it drops the oldest, and the
// next call has missed set.
type Callback struct {
	Client Client

	hub *Hub

	mu      sync.Mutex
	fn      func(p *Publication, missed bool) // nil once stopped
	queue   []*Publication
	bytes   int
	missed  bool
	running bool
}

// NewCallback returns a subscriber with no subscriptions.
func (h *Hub) NewCallback() *Callback {
	c := &Callback{hub: h}
	h.InitSink(&c.Client, Events, 0, c)
	return c
}

// Set replaces the function; nil stops the calls.
func (c *Callback) Set(fn func(p *Publication, missed bool)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fn = fn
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
	if !c.running {
		c.running = true
		go c.run()
	}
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
	for len(c.queue) > 0 && c.fn != nil {
		fn, p, missed := c.fn, c.pop(), c.missed
		c.missed = false
		c.mu.Unlock()
		s.Metrics.Contain(s.Log, "a subscription's callback", func() { fn(p, missed) })
		c.mu.Lock()
	}
	c.queue, c.bytes, c.running = nil, 0, false
}
