package cluster

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

// askTimeout is how long another node may take to answer.
const askTimeout = 5 * time.Second

// Service names something that one node can ask of another.
type Service byte

// The services.
const (
	serviceSync Service = iota
	serviceDirect
	serviceRecover
	ServicePolling
	ServiceUsers
)

// Handler serves a request on the receiving goroutine, which it must not block.
// It calls reply once, from any goroutine.
type Handler func(Request)

// Request is another node's call on a service.
type Request struct {
	From  uint64
	Body  []byte
	Reply func([]byte)
}

// Answer is one node's reply, or why there is none.
type Answer struct {
	Node  uint64
	Reply []byte
	Err   error
}

// AskAll asks every other node that is alive, and blocks for their answers.
func (c *Cluster) AskAll(_ context.Context, service Service, request []byte) []Answer {
	others := c.others()
	answers := make([]Answer, len(others))
	var group sync.WaitGroup
	for i, id := range others {
		group.Add(1)
		c.Ask(id, service, request, func(reply []byte, err error) { answers[i] = Answer{id, reply, err}; group.Done() })
	}
	group.Wait()
	return answers
}

// Handle sets a service's handler, before Start.
func (c *Cluster) Handle(service Service, handler Handler) { c.services[service] = handler }

// Ask sends a request after everything sent before it, and calls done once, on
// a goroutine that it must not block.
func (c *Cluster) Ask(to uint64, service Service, request []byte, done func(reply []byte, err error)) {
	message := append(append(c.begin(kindAsk, len(request)), byte(service)), request...)
	number := c.asks.add(done)
	c.enqueue(len(message), func() {
		if c.conn.PublishRequest(c.subjects.node(to), c.subjects.replies(c.id)+strconv.FormatUint(number, 10), message) != nil {
			c.asks.finish(number, nil, ErrUnreachable)
		}
	})
}

func (c *Cluster) serve(from uint64, service Service, request []byte, replyTo string) {
	if handler := c.services[service]; handler != nil {
		handler(Request{from, request, func(reply []byte) {
			message := append(c.begin(kindAnswer, len(reply)), reply...)
			c.enqueue(len(message), func() { c.publish(replyTo, message) })
		}})
	}
}

// asks is the requests that await an answer.
type asks struct {
	mu      sync.Mutex
	last    uint64
	pending map[uint64]ask
}

type ask struct {
	done  func([]byte, error)
	timer *time.Timer
}

func (a *asks) add(done func([]byte, error)) uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.pending == nil {
		a.pending = make(map[uint64]ask)
	}
	a.last++
	number := a.last
	a.pending[number] = ask{done, time.AfterFunc(askTimeout, func() { a.finish(number, nil, ErrNoAnswer) })}
	return number
}

func (a *asks) finish(number uint64, reply []byte, err error) {
	a.mu.Lock()
	pending, ok := a.pending[number]
	delete(a.pending, number)
	a.mu.Unlock()
	if ok {
		pending.timer.Stop()
		pending.done(reply, err)
	}
}

func (a *asks) failAll() {
	a.mu.Lock()
	numbers := slices.Collect(maps.Keys(a.pending))
	a.mu.Unlock()
	for _, number := range numbers {
		a.finish(number, nil, ErrNoAnswer)
	}
}

// barrier batches Sync calls: one round of questions is out at a time, and
// those who come meanwhile share the next.
type barrier struct {
	mu      sync.Mutex
	waiting []func()
	busy    bool
}

// Sync implements hub.Cluster. A flush would only show that this node's own
// NATS server knows of a subscription. A question travels the route that the
// subscription took, so its answer shows that the other node's server does too.
func (c *Cluster) Sync(done func()) {
	if !c.running.Load() {
		go done()
		return
	}
	b := &c.barrier
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.waiting = append(b.waiting, done); !b.busy {
		b.busy = true
		c.enqueue(0, c.nextRound)
	}
}

func (c *Cluster) nextRound() {
	b := &c.barrier
	b.mu.Lock()
	waiting := b.waiting
	b.waiting, b.busy = nil, len(waiting) > 0
	b.mu.Unlock()
	if len(waiting) == 0 {
		return
	}
	others := c.others()
	var left atomic.Int64
	left.Store(int64(len(others)) + 1)
	answered := func([]byte, error) {
		if left.Add(-1) == 0 {
			for _, done := range waiting {
				done()
			}
			c.enqueue(0, c.nextRound)
		}
	}
	for _, id := range others {
		c.Ask(id, serviceSync, nil, answered)
	}
	answered(nil, nil)
}

// releaseBarrier lets go of those who wait for a round that will never start.
func (c *Cluster) releaseBarrier() {
	b := &c.barrier
	b.mu.Lock()
	waiting := b.waiting
	b.waiting = nil
	b.mu.Unlock()
	for _, done := range waiting {
		done()
	}
}
