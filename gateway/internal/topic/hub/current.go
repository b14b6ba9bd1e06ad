package hub

import (
	"context"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/shard"
)

// A new subscriber of a latest topic goes live, and its current value is then read from the history.

// rereadAfter is the pause after a failed read for a sink or a mailbox, which cannot be made to start over.
const rereadAfter = 500 * time.Millisecond

// mayBeLatest reports whether a subscription to name can get a current value.
func (h *Hub) mayBeLatest(name shard.Name) bool {
	return h.Rules().AnyLatest() && (name.Pattern || h.isLatest(name))
}

// positioned reports whether the answer says where the client stands in a latest topic.
func (r *request) positioned() bool {
	return r.From != nil && !r.Paused && len(r.names) == 1 && r.hub.isLatest(r.names[0])
}

// finishPositioned waits for n, finds out what the client has of its one topic, and finishes.
func (r request) finishPositioned(n needs, done func(Subscribed, error)) {
	await := r.Await
	if await == nil {
		await = r.client.HoldInput
	}
	resume := await()
	finish := func(e Excerpt, err error) {
		// The client's offset is that of the value that it has. With the head's, one that was cut off
		// just before the current value would never ask for it.
		r.has.Epoch, r.stale = e.Head.Epoch, e.Broken
		if since := r.From.Since; since != nil && !e.OtherEpoch && since.Offset <= e.Head.Offset {
			r.has.Offset = since.Offset
		}
		resume(func() { r.finish(err, done) })
	}
	n.history = nil // the read includes it
	r.hub.meet(n, func(error) { r.hub.History.Read(r.names[0].Text, Query{Since: r.From.Since}, finish) })
}

// takeSeat starts delivery to sub, and has its current values read. A live publication must find what it replaces, and
// a read must include all that was delivered without sub. So one step comes before the seat is taken, and one after.
// c.mu is held.
func (r *request) takeSeat(sub *subscription) {
	h, c, table := r.hub, r.client, r.hub.tableOf(sub)
	if r.NoCurrent || !h.mayBeLatest(sub.Name()) {
		table.Take(sub)
		return
	}
	v := h.ownValues(c)
	if sub.Name().Pattern {
		l := v.newListing(sub)
		table.Take(sub)
		v.list(l)
		return
	}
	at := v.reserve(sub, r.has.Offset)
	table.Take(sub)
	v.owe(at)
}

// reserve makes a slot for sub's topic. It returns nil if there is one already.
func (v *values) reserve(sub *subscription, after uint64) *slot {
	s := v.lock()
	defer v.unlock()
	key := valueKey{topic: sub.Name().Text}
	if s.byKey[key] != nil {
		return nil
	}
	s.see(key)
	s.byKey[key] = &slot{key: key, sub: sub, after: after}
	return s.byKey[key]
}

// owe has the result of reserve read, unless a live publication has replaced it.
func (v *values) owe(at *slot) {
	s := v.lock()
	defer v.unlock()
	if at != nil && s.byKey[at.key] == at {
		v.add(at)
	}
}

// Owe has c get the current values of those of its topics that are latest.
func (h *Hub) Owe(c *Client, topics []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, name := range Names(topics...) {
		if sub := c.subscriptions.Get(name); sub != nil && h.isLatest(name) {
			v := h.ownValues(c)
			v.owe(v.reserve(sub, 0))
		}
	}
}

// AwaitValues blocks until the current values of c's new subscriptions can be taken, or as many as are read ahead.
func (c *Client) AwaitValues(ctx context.Context) error {
	v := c.values()
	if v.idle() {
		return nil
	}
	s := v.lock()
	if s.settled == nil {
		s.settled = make(chan struct{})
	}
	settled := s.settled
	v.unlock()
	select {
	case <-settled:
		return nil
	case <-ctx.Done():
		return WithStatus(http.StatusServiceUnavailable, store.Classify(ctx.Err()))
	}
}

// fetchTopics returns the latest topics that match pattern and have a value.
func (h *Hub) fetchTopics(pattern string) ([]string, error) {
	topics, err := fromHistory(h, func(done func([]string, error)) { h.History.Topics(pattern, done) })
	return slices.DeleteFunc(slices.Clone(topics), func(topic string) bool { return !h.Rules().For(topic).Latest }), err
}

// fetchValue returns a topic's current value, or nil.
func (h *Hub) fetchValue(topic string) (*Publication, error) {
	e, err := fromHistory(h, func(done func(Excerpt, error)) { h.History.Read(topic, Query{Reverse: true, Limit: 1}, done) })
	if len(e.Publications) == 0 || !h.Rules().For(topic).Latest {
		return nil, err
	}
	value := e.Publications[0]
	value.Own()
	_, counts := h.table.Audience(nil, value.Topic)
	value.Latest, value.Counted = true, h.counted(value.Topic, counts)
	return &value, nil
}

// fromHistory makes a call of the history, waits for its answer, and counts it.
func fromHistory[T any](h *Hub, call func(done func(T, error))) (result T, err error) {
	answered := make(chan struct{})
	call(func(answer T, failure error) {
		result, err = answer, failure
		close(answered)
	})
	<-answered
	h.latest.reads.WithLabelValues(strconv.FormatBool(err == nil)).Inc()
	return result, err
}

// read fills a slot from the history.
func (v *values) read(at *slot) {
	h, c := v.hub, v.client
	h.latest.values.read(at.key.topic, h.fetchValue, func(value *Publication, err error) {
		// Live publications that the read has seen may be on their way to the client, and must get there first.
		if c.conn != nil {
			c.conn.Post(func() { v.found(at, value, err) })
			return
		}
		if c.Home() < 2*offLoop {
			h.Fill(c)
		}
		v.found(at, value, err)
	})
}

// found ends a read.
func (v *values) found(at *slot, value *Publication, err error) {
	s, added := v.lock(), false
	switch {
	case s.byKey[at.key] != at:
		s.reading--
	case err != nil:
		v.failed(func() { v.read(at) })
	default:
		s.reading--
		v.remove(at)
		added = value != nil && value.Offset > at.after && value.isFor(at.sub)
	}
	if added {
		v.add(&slot{key: at.key, sub: at.sub, value: value, read: true})
	}
	v.unlock()
	if added {
		v.wake(0)
	}
}

// failed has a connection start over. For any other client the read is repeated until the gateway stops.
func (v *values) failed(repeat func()) {
	if v.client.conn != nil {
		v.client.interrupt()
		return
	}
	time.AfterFunc(rereadAfter, func() {
		select {
		case <-v.hub.server.Done():
		default:
			repeat()
		}
	})
}
