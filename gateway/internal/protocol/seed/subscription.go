package seed

import (
	"context"
	"errors"
	"slices"
	"time"

	wire "github.com/signalbox-gateway/signalbox/codec/seed"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/queues"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

const (
	// pageBytes is about how much one read of history sends.
	pageBytes = 128 << 10
	// readRetry is the pause before reading again from a store that was unavailable.
	readRetry = 250 * time.Millisecond
)

// subscription is one client's place in one queue. It holds no messages: what the client cannot take now stays in the
// store, so a slow reader costs nothing and misses nothing.
type subscription struct {
	pipeline *pipeline
	feed     *feed // nil once ended

	at      queues.Position // of the next message to send
	history uint64          // the queue's length when the client subscribed: where "wait" goes
	length  uint64          // the queue's length as far as is known

	begun  bool // the subscribe has been answered
	waited bool // "wait" has been sent
	gone   bool // the queue was deleted before the subscribe was answered
	paced  bool // it is behind, or being read for
}

func (p *pipeline) newSubscription(queue string, nonce uint64) (*subscription, error) {
	s, h := p.session, p.session.handler
	if p.subscriptions[queue] == nil { // replacing a subscription does not add to the count
		limits := h.Server.Limits
		if err := limits.Subscriptions.Check(s.following + 1); err != nil {
			return nil, err
		}
		if err := limits.TotalSubscriptions.Check(int(h.subscriptions.Load()) + 1); err != nil {
			return nil, err
		}
		if err := s.conn.CheckSubscriptions(1); err != nil {
			return nil, err
		}
	}
	sub := &subscription{pipeline: p, feed: h.feed(s.conn.Loop(), queue), at: queues.Position{Nonce: nonce}}
	sub.feed.subscriptions[sub] = struct{}{}
	s.following++
	s.conn.CountSubscriptions(1)
	h.subscriptions.Add(1)
	return sub, nil
}

// begin replaces the pipeline's earlier subscription to the queue, and starts the events.
func (sub *subscription) begin() {
	p, queue := sub.pipeline, sub.feed.queue
	if earlier := p.subscriptions[queue]; earlier != nil {
		earlier.end()
	}
	if p.subscriptions == nil {
		p.subscriptions = map[string]*subscription{}
	}
	p.subscriptions[queue], sub.begun = sub, true
	if sub.gone {
		sub.deleted()
		return
	}
	sub.sendWaitIfDue()
	sub.catchUp()
}

func (sub *subscription) end() {
	if sub.feed == nil {
		return
	}
	s := sub.pipeline.session
	s.following--
	s.conn.CountSubscriptions(-1)
	s.handler.subscriptions.Add(-1)
	if sub.paced && s.conn.Open() { // a closed session's list goes with it
		s.behind = slices.DeleteFunc(s.behind, func(other *subscription) bool { return other == sub })
	}
	sub.feed.leave(sub)
	sub.feed = nil
}

// deleted tells the client that the queue has been deleted, and ends the subscription.
func (sub *subscription) deleted() {
	sub.gone = true
	if !sub.begun {
		return
	}
	p, queue := sub.pipeline, sub.feed.queue
	delete(p.subscriptions, queue)
	sub.end()
	p.send(wire.AppendDeleted(p.session.scratch(), queue))
}

// wants reports whether m can go to the client right now.
func (sub *subscription) wants(m *queues.Message) bool {
	return sub.waited && !sub.paced && m.Nonce == sub.at.Nonce && !sub.pipeline.session.conn.Congested()
}

func (sub *subscription) send(m *queues.Message) {
	sub.pipeline.send(wire.AppendNew(sub.pipeline.session.scratch(), m.Body))
	sub.at = m.Next()
	sub.sendWaitIfDue()
}

func (sub *subscription) sendWaitIfDue() {
	if !sub.waited && sub.at.Nonce >= sub.history {
		sub.waited = true
		sub.pipeline.send(wire.AppendWait(sub.pipeline.session.scratch(), sub.feed.queue))
	}
}

// grow notes that the queue is at least length long.
func (sub *subscription) grow(length uint64) {
	sub.length = max(sub.length, length)
	sub.catchUp()
}

// catchUp has the store read for the subscription if it is behind.
func (sub *subscription) catchUp() {
	if sub.begun && !sub.paced && sub.at.Nonce < sub.length {
		sub.paced = true
		s := sub.pipeline.session
		s.behind = append(s.behind, sub)
		s.pace()
	}
}

// pace reads for the subscriptions that are behind: a page at a time, each in turn, and only while the
// client's socket takes what it is sent.
func (s *session) pace() {
	if s.reading || len(s.behind) == 0 || s.conn.Congested() {
		return
	}
	sub := s.behind[0]
	s.behind[0] = nil
	s.behind, s.reading = s.behind[1:], true
	queue, from, end := sub.feed.queue, sub.at, sub.length
	size := min(pageBytes, s.handler.Server.Limits.PendingBytes.Max/4+1)
	s.handler.read(s, func(ctx context.Context) func() {
		page, err := s.handler.Queues.Read(ctx, queue, from, end, size)
		return func() { s.receive(sub, page, err) }
	})
}

func (s *session) receive(sub *subscription, page []*queues.Message, err error) {
	switch {
	case sub.feed == nil: // replaced meanwhile
	case errors.Is(err, queues.ErrDeleted):
		sub.deleted()
	case errors.Is(err, store.ErrUnavailable) && !errors.Is(err, store.ErrRefused):
		s.conn.After(readRetry, func() { s.receive(sub, nil, nil) })
		return
	case err != nil:
		s.handler.Server.Log.Error("cannot read a queue", "client", s.conn.Addr(), "cause", err)
		s.conn.Close(loop.Reason{Code: 1011, Label: "store", Text: err.Error()})
		return
	default:
		for _, m := range page {
			sub.send(m)
		}
		sub.paced = false
		sub.catchUp()
	}
	s.reading = false
	s.pace()
}
