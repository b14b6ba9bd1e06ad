package cluster

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

const (
	// askTimeout is how long a caller waits for an answer.
	askTimeout = 5 * time.Second
	// askValidity is how long a request may take to be acted on. It is less than
	// askTimeout, so a request whose caller has timed out is never served.
	askValidity = 4 * time.Second
)

// Errors of Ask.
var (
	// ErrUnreachable means that the request was not served, and will not be.
	ErrUnreachable = errors.New("another node or NATS cannot be reached")
	// ErrNoAnswer means that it may have been.
	ErrNoAnswer = errors.New("another node did not answer in time")
)

// Service names something that one node can ask of another.
type Service byte

// The services.
const (
	serviceDirect Service = iota
	ServicePolling
	ServiceUsers
)

// Handler serves a request on the receiving goroutine, which it must not block.
type Handler func(Request)

// Handle sets a service's handler, before Start.
func (c *Cluster) Handle(service Service, handler Handler) { c.services[service] = handler }

// Request is another node's call on a service.
type Request struct {
	From uint64
	// Body may be kept.
	Body []byte
	// Deadline, unless zero, is shortly before the caller gives up. A handler that
	// has had to wait checks it before it changes anything.
	Deadline time.Time
	// Reply is called once, from any goroutine. It keeps the bytes.
	Reply func([]byte)
}

// Answer is one node's reply, or why there is none.
type Answer struct {
	Node  uint64
	Reply []byte
	Err   error
}

// Ask sends a request after everything sent before it, and waits for the reply. Like the other ways
// to send one, it keeps the bytes.
func (c *Cluster) Ask(ctx context.Context, to uint64, service Service, request []byte) ([]byte, error) {
	return c.askAndWait(ctx, to, service, request, true)
}

// AskPatiently is Ask with no timeout: it waits for as long as the link lasts.
func (c *Cluster) AskPatiently(ctx context.Context, to uint64, service Service, request []byte) ([]byte, error) {
	return c.askAndWait(ctx, to, service, request, false)
}

// AskAll asks every other node that is alive and offers the service.
func (c *Cluster) AskAll(ctx context.Context, service Service, request []byte) (answers []Answer) {
	c.lock()
	for _, n := range c.alive {
		if n.offers(service) {
			answers = append(answers, Answer{Node: n.id})
		}
	}
	c.unlock()
	var group sync.WaitGroup
	for i := range answers {
		a := &answers[i]
		group.Go(func() { a.Reply, a.Err = c.Ask(ctx, a.Node, service, request) })
	}
	group.Wait()
	return answers
}

// Tell sends a request that needs no reply and may be served however late. It never blocks.
func (c *Cluster) Tell(to uint64, service Service, request []byte) {
	c.lock()
	defer c.unlock()
	if n := c.nodes[to]; n != nil {
		c.writeWith(n, c.record(recordAsk).number(0).number(uint64(service)).number(0), request)
	}
}

func (c *Cluster) askAndWait(ctx context.Context, to uint64, service Service, request []byte, timed bool) ([]byte, error) {
	answered := make(chan Answer, 1)
	c.lock()
	err := c.startAsk(c.nodes[to], service, request, timed, func(reply []byte, err error) { answered <- Answer{to, reply, err} })
	c.unlock()
	if err != nil {
		return nil, err
	}
	select {
	case a := <-answered:
		return a.Reply, a.Err
	case <-ctx.Done():
		return nil, ErrNoAnswer
	}
}

type ask struct {
	to    *node
	done  func([]byte, error)
	timer *time.Timer // nil without a timeout
}

// startAsk calls done once, on another goroutine, unless it fails. c.mu is held.
func (c *Cluster) startAsk(to *node, service Service, request []byte, timed bool, done func([]byte, error)) error {
	if to == nil || to.link == nil || to.late() || c.phase == phaseClosed {
		return ErrUnreachable
	}
	c.lastAsk++
	number, a := c.lastAsk, &ask{to: to, done: done}
	c.asks[number] = a
	var deadline time.Duration // as the other node's uptime, since wall clocks may differ
	if timed {
		deadline = time.Since(c.started) + to.clockGap + askValidity
		a.timer = time.AfterFunc(askTimeout, func() {
			c.lock()
			defer c.unlock()
			c.finishAsk(number, nil, ErrNoAnswer)
		})
	}
	c.writeWith(to, c.record(recordAsk).number(number).number(uint64(service)).number(uint64(deadline)), request)
	return nil
}

// finishAsk ends a request, unless it has ended. c.mu is held.
func (c *Cluster) finishAsk(number uint64, reply []byte, err error) {
	a := c.asks[number]
	if a == nil {
		return
	}
	delete(c.asks, number)
	if a.timer != nil {
		a.timer.Stop()
	}
	c.later(func() { a.done(reply, err) })
}

// failAsks ends the requests on a link that is replaced or dropped. A request with a timeout
// is left to time out, because the other node may serve it until then. c.mu is held.
func (c *Cluster) failAsks(n *node) {
	for number, a := range c.asks {
		if a.to == n && a.timer == nil {
			c.finishAsk(number, nil, ErrNoAnswer)
		}
	}
}

func (c *Cluster) receiveAsk(from *node, r *varint.Reader) (handled bool) {
	number, service, deadline := r.Number(), Service(r.Number()), time.Duration(r.Number())
	answer := func(served bool, reply []byte) {
		if number != 0 {
			c.lock()
			defer c.unlock()
			c.writeWith(from, c.record(recordAnswer).number(number).flag(served), reply)
		}
	}
	request := Request{From: from.id, Body: r.Rest, Reply: func(reply []byte) { answer(true, reply) }}
	if deadline != 0 {
		request.Deadline = c.started.Add(deadline)
	}
	switch handler := c.services[service]; {
	case deadline != 0 && time.Since(c.started) > deadline:
		answer(false, nil)
	case service == serviceDirect:
		return serveDirect(from, request)
	case handler == nil:
		answer(false, nil)
	default:
		handler(request)
	}
	return true
}

func (c *Cluster) receiveAnswer(r *varint.Reader) {
	if number, served := r.Number(), r.Flag(); served {
		c.finishAsk(number, r.Rest, nil)
	} else {
		c.finishAsk(number, nil, ErrUnreachable)
	}
}
