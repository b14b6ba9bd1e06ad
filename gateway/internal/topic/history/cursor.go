package history

import (
	"container/heap"
	"context"
	"iter"
	"slices"
	"sort"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// Mark is a place in all topics at once: a stored publication's Origin and Serial.
type Mark struct{ Origin, Serial uint64 }

// Start says where a Cursor begins.
type Start struct {
	// After is the last publication that the subscriber has had, or nil.
	After *Mark
	// Last is how many of the newest publications to begin with, if After is nil.
	Last int
}

// Cursor takes one subscriber through what it has missed of several topics, in the order of publication. It belongs
// to one goroutine.
type Cursor struct {
	history  *History
	topics   []string
	patterns []*glob.Pattern

	start     *Start // nil once the first page is read
	resuming  bool
	at        Mark
	reported  map[string]uint64 // by topic, the newest serial that is known to be missing
	forgotten uint64            // likewise for the topics that the history has forgotten
	gapless   bool

	// queue has the topics with publications after at and up to horizon. It saves each page a search of all topics.
	queue   topicQueue
	horizon uint64
}

// CursorPage is one step of a Cursor.
type CursorPage struct {
	// Gaps is the topics of which publications are missing.
	Gaps []string
	// PatternGap says that publications may be missing of topics that the cursor's patterns match, and that it cannot name.
	PatternGap   bool
	Publications []hub.Publication
	// Live says that the subscriber has joined the hub, and At where it then stands.
	Live bool
	At   Mark
}

// NewCursor returns a cursor over those of names that may have a history, or nil if none may.
func (h *History) NewCursor(names []shard.Name, start Start) *Cursor {
	if h == nil {
		return nil
	}
	c := &Cursor{history: h, start: &start, resuming: start.After != nil, gapless: true}
	for _, name := range names {
		if !name.Pattern {
			if h.topics.Match(name.Text) {
				c.topics = append(c.topics, name.Text)
			}
		} else if pattern, err := glob.Compile(name.Text); err == nil { // the hub refuses the others
			c.patterns = append(c.patterns, pattern)
		}
	}
	if len(c.topics)+len(c.patterns) == 0 {
		return nil
	}
	slices.Sort(c.topics)
	c.topics = slices.Compact(c.topics)
	return c
}

// Await returns when this node can judge the cursor's start.
func (c *Cursor) Await(ctx context.Context) error {
	if *c.start == (Start{}) {
		return nil
	}
	return c.history.Await(ctx)
}

// Remove takes a topic out of the cursor.
func (c *Cursor) Remove(topic string) {
	c.topics = slices.DeleteFunc(c.topics, func(other string) bool { return other == topic })
	c.queue = nil
}

// Next returns about maxBytes of publications. With the last of them it calls join, as Resume does.
func (c *Cursor) Next(maxBytes int, join func() error) (page CursorPage, err error) {
	c.history.log.Load().View(func(v stored.View) {
		if c.start != nil {
			c.begin(v)
		}
		switch {
		case c.at.Origin != v.ID || c.at.Serial > v.Serial: // the mark is not of this history
			c.at, c.queue, c.horizon, c.reported, c.forgotten = Mark{v.ID, v.Serial}, nil, v.Serial, nil, 0
			page.Gaps, page.PatternGap = c.topics, len(c.patterns) > 0
		case len(c.queue) == 0:
			c.search(v, &page)
		}
		c.merge(v, &page, maxBytes)
		if len(c.queue) > 0 {
			return
		}
		c.at.Serial = c.horizon
		if c.horizon == v.Serial {
			page.Live, err = true, join()
		}
	})
	page.At = c.at
	c.gapless = c.gapless && len(page.Gaps) == 0 && !page.PatternGap
	if c.resuming && page.Live {
		c.history.countResume(c.gapless)
	}
	return page, err
}

// sources yields the cursor's named topics, and those of its patterns that have been written after serial.
func (c *Cursor) sources(v stored.View, serial uint64) iter.Seq2[string, stored.Topic] {
	return func(yield func(string, stored.Topic) bool) {
		for _, name := range c.topics {
			if !yield(name, v.Topic(name)) {
				return
			}
		}
		if len(c.patterns) == 0 {
			return
		}
		for name := range v.WrittenAfter(serial) {
			_, named := slices.BinarySearch(c.topics, name)
			matches := slices.ContainsFunc(c.patterns, func(p *glob.Pattern) bool { return p.Match(name) })
			if !named && matches && c.history.topics.Match(name) && !yield(name, v.Topic(name)) {
				return
			}
		}
	}
}

func (c *Cursor) begin(v stored.View) {
	start := *c.start
	c.start = nil
	if start.After != nil {
		c.at = *start.After
		return
	}
	c.at, c.forgotten = Mark{v.ID, v.Serial}, v.Forgotten
	if start.Last == 0 {
		return
	}
	var topics []stored.Topic
	for _, t := range c.sources(v, 0) {
		topics = append(topics, t)
	}
	c.at.Serial = uint64(sort.Search(int(v.Serial), func(serial int) bool {
		count := 0
		for _, t := range topics {
			count += len(t.After(uint64(serial)))
			if count > start.Last {
				return false
			}
		}
		return true
	}))
	c.search(v, new(CursorPage)) // what was gone before the subscriber came is no gap
}

// search fills the empty queue with all that v has after the cursor, and adds the new gaps to page.
func (c *Cursor) search(v stored.View, page *CursorPage) {
	for name, t := range c.sources(v, c.at.Serial) {
		if entries := c.unread(name, t, page); len(entries) > 0 {
			c.queue = append(c.queue, queuedTopic{name, entries[0].Serial})
		}
	}
	heap.Init(&c.queue)
	c.horizon = v.Serial
	// A pattern may have matched a topic that has been forgotten.
	page.PatternGap = len(c.patterns) > 0 && v.Forgotten > max(c.at.Serial, c.forgotten)
	if page.PatternGap {
		c.forgotten = v.Forgotten
	}
}

// unread returns a topic's entries after the cursor. If it has lost some that no page has reported, page gets the gap.
func (c *Cursor) unread(name string, t stored.Topic, page *CursorPage) []stored.Entry {
	if t.Dropped > max(c.at.Serial, c.reported[name]) {
		if c.reported == nil {
			c.reported = map[string]uint64{}
		}
		c.reported[name], page.Gaps = t.Dropped, append(page.Gaps, name)
	}
	return t.After(c.at.Serial)
}

// merge moves about maxBytes of publications from the queue to page.
func (c *Cursor) merge(v stored.View, page *CursorPage, maxBytes int) {
	for len(c.queue) > 0 && maxBytes > 0 {
		name := c.queue[0].name
		t := v.Topic(name)
		entries := c.unread(name, t, page)
		// The topic goes on for as long as it stays first. It may have dropped the entry that it was queued for.
		for len(c.queue) > 0 && c.queue[0].name == name && maxBytes > 0 {
			if len(entries) > 0 && entries[0].Serial == c.queue[0].next {
				e := entries[0]
				page.Publications = append(page.Publications, publication(v.ID, name, t.Epoch, e))
				c.at.Serial, entries = e.Serial, entries[1:]
				maxBytes -= len(name) + len(e.Data) + envelopeBytes
			}
			if len(entries) > 0 && entries[0].Serial <= c.horizon {
				c.queue[0].next = entries[0].Serial
				heap.Fix(&c.queue, 0)
			} else {
				heap.Pop(&c.queue)
			}
		}
	}
}

// queuedTopic is a topic, and the serial of its next publication.
type queuedTopic struct {
	name string
	next uint64
}

// topicQueue is a heap with the lowest serial first.
type topicQueue []queuedTopic

func (q topicQueue) Len() int           { return len(q) }
func (q topicQueue) Less(i, j int) bool { return q[i].next < q[j].next }
func (q topicQueue) Swap(i, j int)      { q[i], q[j] = q[j], q[i] }
func (q *topicQueue) Push(item any)     { *q = append(*q, item.(queuedTopic)) }

func (q *topicQueue) Pop() any {
	*q = (*q)[:len(*q)-1]
	return nil
}
