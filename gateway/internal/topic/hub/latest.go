package hub

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// A publication of a latest topic is queued like any other for a connection that can send it at once. For any other
// client it goes into the client's values, where a newer one replaces it until the client takes it.

// allValues is what the values of all clients have in common.
type allValues struct {
	bytes    atomic.Int64
	replaced prometheus.Counter

	values sharedReads[*Publication] // by topic
	lists  sharedReads[[]string]     // by pattern
	reads  *prometheus.CounterVec
}

func (h *Hub) measureLatest() {
	m := h.server.Metrics
	h.latest.replaced = m.Counter("latest_replaced_total", "Values of latest topics that a newer one replaced before they were sent.")
	h.latest.reads = m.CounterVec("latest_reads_total", "Reads of current values from the history, by whether they succeeded.",
		"ok", "true", "false")
	m.GaugeFunc("latest_bytes", "Values of latest topics that wait for a subscriber.", h.latest.bytes.Load)
}

func (h *Hub) isLatest(name shard.Name) bool { return !name.Pattern && h.Rules().For(name.Text).Latest }

// keeps puts a latest publication in the client's values if the connection cannot send it at once. Otherwise the
// publication is about to be queued, and replaces what was kept of its topic.
func (d *delivery) keeps(sub *subscription) bool {
	c, p := sub.Member, d.publication
	if p.Latest && !c.conn.Ready(p.Delay) {
		d.hub.keepValue(d.key(), sub, p)
		return true
	}
	c.values().forget(d.key())
	return false
}

func (d *delivery) key() valueKey { return valueKey{d.pattern, view(d.publication.Topic)} }

// keepValue puts p, which owns its bytes, in the values of sub's client. For a connection it runs on its loop.
func (h *Hub) keepValue(key valueKey, sub *subscription, p *Publication) {
	v := h.ownValues(sub.Member)
	added, lost := v.keep(key, sub, p)
	if added {
		v.wake(p.Delay)
	}
	if lost {
		sub.Member.interrupt()
	}
}

// keepForSink is keepValue for a sink or a mailbox.
func (h *Hub) keepForSink(sub *subscription, p *Publication) {
	if key := (valueKey{topic: view(p.Topic)}); p.isFor(sub) {
		h.keepValue(key, sub, p)
	} else {
		sub.Member.values().forget(key)
	}
}

func (v *values) wake(delay time.Duration) {
	if c := v.client; c.conn != nil {
		c.conn.StandBy(v, delay)
	} else {
		c.extras().sink.Wake()
	}
}

// refills is what the connections of one loop share when they take their values in the same flush.
type refills struct {
	number uint64 // Loop.Refills
	spans  map[encoding]loop.Span
	taken  []*slot
}

// encoding is all that a span depends on.
type encoding struct {
	value            *Publication
	pattern          string
	kind             Kind
	deflate, batches bool
}

// Refill implements loop.Refiller.
func (v *values) Refill(room int) (more bool) {
	c, l := v.client, v.client.conn.Loop()
	r := &v.hub.locals[l.Index()].refills
	if r.spans == nil {
		l.Post(r, 0)
	}
	if r.spans == nil || r.number != l.Refills() {
		r.number, r.spans = l.Refills(), make(map[encoding]loop.Span)
	}
	r.taken, more = v.take(r.taken[:0], room)
	for _, s := range r.taken {
		d := delivery{hub: v.hub, loop: l, publication: s.value, pattern: s.key.pattern}
		e := encoding{s.value, s.key.pattern, c.kind, c.conn.Deflate(), d.batches(c)}
		span := r.spans[e]
		if span.Empty() {
			span = d.encode(c)
			r.spans[e] = span
		}
		c.conn.Queue(span)
	}
	clear(r.taken)
	return more
}

// Run implements loop.Task. It lets go of the values that were sent.
func (r *refills) Run(*loop.Loop) { r.spans = nil }

// TakeValues returns about room bytes of the values that wait for a sink or a mailbox, which may keep them.
func (c *Client) TakeValues(room int) (taken []*Publication) {
	slots, _ := c.values().take(nil, room)
	for _, s := range slots {
		taken = append(taken, s.value)
	}
	return taken
}

// ValuesWait reports whether TakeValues has anything, and the least Delay of that.
func (c *Client) ValuesWait() (wait bool, delay time.Duration) { return c.values().waiting() }

// OwedTopics returns the latest topics whose newest value c has yet to take.
func (c *Client) OwedTopics() (topics []string) {
	v := c.values()
	if v.idle() {
		return nil
	}
	s := v.lock()
	defer v.unlock()
	for key := range s.byKey {
		topics = append(topics, key.topic)
	}
	return topics
}

// dropValues is for a subscription that has ended. A value stays if another subscription gets its topic in the same
// envelope. c.mu is held.
func (h *Hub) dropValues(c *Client, ended *subscription) {
	v := c.values()
	if v.idle() {
		return
	}
	s := v.lock()
	defer v.unlock()
	var patterns []*subscription
	if c.stage != closed && h.patternOf(ended) == "" {
		patterns = h.plainPatterns(c)
	}
	itsOwn := func(l *listing) bool { return l.sub == ended }
	if slices.ContainsFunc(s.listings, itsOwn) {
		s.listings = slices.DeleteFunc(s.listings, itsOwn)
		for _, sub := range patterns { // they may have left topics to it
			v.listAgain(sub)
		}
	}
	drop := func(at *slot) {
		if at == nil || at.sub != ended {
			return
		}
		heir := h.subscriptionTo(c, patterns, at.key.topic)
		if heir == nil || c.stage == closed || at.key.pattern != "" {
			v.remove(at)
		} else {
			at.sub = heir
		}
	}
	if name := ended.Name(); !name.Pattern {
		drop(s.byKey[valueKey{topic: name.Text}])
		return
	}
	for _, at := range s.byKey {
		drop(at)
	}
}

// plainPatterns returns c's live patterns whose envelopes name only the topic. c.mu is held.
func (h *Hub) plainPatterns(c *Client) (patterns []*subscription) {
	for sub := range c.subscriptions.All {
		if live(sub) && sub.Name().Pattern && h.patternOf(sub) == "" {
			patterns = append(patterns, sub)
		}
	}
	return patterns
}

// subscriptionTo returns c's live subscription to topic, or one of patterns that gets it, or nil. c.mu is held.
func (h *Hub) subscriptionTo(c *Client, patterns []*subscription, topic string) *subscription {
	if sub := c.subscriptions.Get(shard.Name{Text: topic}); sub != nil && live(sub) {
		return sub
	}
	for _, sub := range patterns {
		if glob.Match(sub.Name().Text, topic) && h.reaches(sub, topic) {
			return sub
		}
	}
	return nil
}
