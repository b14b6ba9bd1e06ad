package history

import (
	"math"
	"slices"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
)

// envelopeBytes is about what a protocol adds to a publication.
const envelopeBytes = 64

// cursor implements hub.Cursor. It has a walker for each partition, and takes the oldest of their publications.
type cursor struct {
	history *History
	open    *opened
	walkers []*walker
	topic   string // if it has one topic and nothing else
	single  bool

	start    hub.Start // zero once the walkers are there
	present  bool      // the walkers are to start at the feeds' places
	missing  bool      // and their names get a gap
	resuming bool
	gapless  bool
	head     hub.Position

	read []segment // that Next has yet to return
}

// NewCursor implements hub.History.
func (h *History) NewCursor(names []shard.Name, start hub.Start, allows func(topic string) bool) (hub.Cursor, error) {
	o, err := h.opened()
	if err != nil {
		return nil, err
	}
	c := &cursor{
		history: h, open: o, topic: names[0].Text, single: len(names) == 1 && !names[0].Pattern,
		start: start, present: start == hub.Start{}, resuming: start.Since != nil || start.After != "", gapless: true,
	}
	matched := func(topic string) bool {
		rule := h.hub.Rules().For(topic)
		return rule.History && !rule.Latest && allows(topic)
	}
	for _, f := range o.feeds {
		w := newWalker(f, names)
		w.allows = matched
		c.walkers = append(c.walkers, w)
	}
	return c, nil
}

// Remove implements hub.Cursor.
func (c *cursor) Remove(name shard.Name) {
	for _, w := range c.walkers {
		w.remove(name)
	}
	c.read = slices.DeleteFunc(c.read, func(s segment) bool {
		return !c.walkers[c.open.feedOf(s.topic).partition.Index].wants(s.topic)
	})
}

// Fill implements hub.Cursor.
func (c *cursor) Fill(maxBytes int, done func(error)) {
	go func() { done(c.history.explain(c.fill(maxBytes))) }()
}

func (c *cursor) fill(maxBytes int) error {
	if c.start != (hub.Start{}) {
		if err := c.begin(); err != nil {
			return err
		}
	}
	var horizons []place
	ready := func() bool {
		horizons = horizons[:0]
		return c.horizons(&horizons)
	}
	if err := c.open.await(c.open.ctx, ready); err != nil || c.present {
		return err
	}
	_, err := c.advance(horizons, maxBytes, true)
	return err
}

// horizons appends the feeds' places, and reports whether the walkers can go there. The caller holds the gate.
func (c *cursor) horizons(dst *[]place) (ready bool) {
	ready = true
	for _, w := range c.walkers {
		at, settled := w.feed.settled()
		*dst = append(*dst, at)
		ready = ready && (settled || w.empty()) && (c.present || !w.isAhead(at))
	}
	return ready
}

// Next implements hub.Cursor.
func (c *cursor) Next(maxBytes int, accept func(*hub.Page) error) (page hub.Page, err error) {
	c.turn(&page, maxBytes)
	c.open.gate.RLock()
	defer c.open.gate.RUnlock()
	if len(c.read) == 0 && page.Bytes < maxBytes {
		c.reachFeeds(&page, maxBytes)
	}
	for _, w := range c.walkers {
		for _, gap := range w.gaps {
			if !gap.Pattern || !slices.Contains(page.Gaps, gap) {
				page.Gaps = append(page.Gaps, gap)
			}
		}
		w.gaps = nil
	}
	page.Head = c.head
	c.gapless = c.gapless && len(page.Gaps) == 0
	err = accept(&page)
	if c.resuming && page.Live && err == nil {
		c.history.resumes[c.gapless].Inc()
	}
	return page, err
}

// reachFeeds goes on with what is in memory. The caller holds the gate.
func (c *cursor) reachFeeds(page *hub.Page, maxBytes int) {
	var horizons []place
	ready := c.start == hub.Start{} && c.horizons(&horizons)
	if c.present {
		c.startAtPresent(ready)
	}
	if !ready {
		page.Waiting = true
		return
	}
	ended, err := c.advance(horizons, maxBytes-page.Bytes, false)
	c.turn(page, math.MaxInt)
	page.Live, page.Waiting = ended, err != nil // Fill meets the error again
	if page.Live {
		page.ID = idOf(horizons)
	}
}

// startAtPresent starts after what the feeds have delivered or, if one is catching up, will have. The caller holds the gate.
func (c *cursor) startAtPresent(settled bool) {
	c.present = false
	for _, w := range c.walkers {
		at := w.feed.at
		if head := w.feed.partition.Head(); !settled {
			at = place{id: head.ID, serial: head.Serial}
		}
		w.at, w.horizon = at, at
		if c.missing {
			w.restart(at)
		}
	}
	if !c.single {
		return
	}
	f := c.open.feedOf(c.topic)
	c.head = f.delivered(c.topic)
	if !settled {
		t := f.partition.Topic(c.topic)
		c.head.Offset = t.Newest.Offset
		w := c.walkers[f.partition.Index]
		w.skipTo(t.Newest.Serial)
		w.horizon = w.at
	}
}

// advance reads about maxBytes, and reports whether that was all up to horizons.
func (c *cursor) advance(horizons []place, maxBytes int, wait bool) (ended bool, err error) {
	for size := 0; size < maxBytes; {
		var oldest *walker
		second := int64(math.MaxInt64) // the time of the other walkers' oldest
		for i, w := range c.walkers {
			more, err := w.peekTo(horizons[i], wait)
			switch {
			case err != nil:
				return false, err
			case !more:
			case oldest == nil:
				oldest = w
			case w.front.Entries[0].Time < oldest.front.Entries[0].Time:
				second, oldest = oldest.front.Entries[0].Time, w
			default:
				second = min(second, w.front.Entries[0].Time)
			}
		}
		if oldest == nil {
			return true, nil
		}
		size += c.takeFrom(oldest, maxBytes-size, second)
	}
	return false, nil
}

// takeFrom reads a walker's next segment, and returns its size.
func (c *cursor) takeFrom(w *walker, maxBytes int, time int64) (size int) {
	topic, count := w.queue[0].topic, 0
	for ; count < len(w.front.Entries) && size < maxBytes; count++ {
		size += sizeOf(topic, w.front.Entries[count])
	}
	s := w.take(count, time)
	places := make([]place, len(c.walkers))
	for i, other := range c.walkers {
		places[i] = other.at
	}
	own := w.feed.partition.Index
	places[own] = s.from.with(topic, s.entries[0].Serial)
	s.form = formOf(places, own, topic)
	c.read = append(c.read, s)
	size = 0
	for _, e := range s.entries {
		size += sizeOf(topic, e)
	}
	return size
}

func sizeOf(topic string, e stored.Entry) int { return len(topic) + len(e.Data) + envelopeBytes }

// turn moves what has been read to page, until that has about maxBytes.
func (c *cursor) turn(page *hub.Page, maxBytes int) {
	for len(c.read) > 0 && page.Bytes < maxBytes {
		s := &c.read[0]
		page.Publications = append(page.Publications, s.publication(s.entries[0]))
		page.Bytes += sizeOf(s.topic, s.entries[0])
		s.entries = s.entries[1:]
		if len(s.entries) == 0 {
			c.read[0], c.read = segment{}, c.read[1:]
		}
	}
}
