package history

import (
	"container/heap"
	"iter"
	"slices"
	"sort"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// cursor implements hub.Cursor.
type cursor struct {
	history  *History
	topics   []string
	patterns []shard.Name

	start     *hub.Start // nil once the first page is read
	resuming  bool
	at        hub.Mark
	reported  map[string]uint64 // by topic, the newest serial that is known to be missing
	forgotten uint64            // likewise for the topics that the history has forgotten
	gapless   bool

	// queue has the topics with publications after at and up to horizon. It saves each page a search of all topics.
	queue   topicQueue
	horizon uint64
}

// NewCursor implements hub.History.
func (h *History) NewCursor(names []shard.Name, start hub.Start) hub.Cursor {
	c := &cursor{history: h, start: &start, resuming: start.Since != nil || start.After != nil, gapless: true}
	for _, name := range names {
		if name.Pattern {
			c.patterns = append(c.patterns, name)
		} else {
			c.topics = append(c.topics, name.Text)
		}
	}
	slices.Sort(c.topics)
	return c
}

// Remove implements hub.Cursor.
func (c *cursor) Remove(name shard.Name) {
	c.topics = slices.DeleteFunc(c.topics, func(topic string) bool { return name == shard.Name{Text: topic} })
	c.patterns = slices.DeleteFunc(c.patterns, func(p shard.Name) bool { return p == name })
	c.queue = nil
}

// Next implements hub.Cursor.
func (c *cursor) Next(maxBytes int, accept func(*hub.Page) error) (page hub.Page, err error) {
	c.history.log.Load().View(func(v stored.View) {
		c.read(v, &page, maxBytes)
		err = accept(&page)
	})
	c.gapless = c.gapless && len(page.Gaps) == 0
	if c.resuming && page.Live && err == nil {
		c.history.resumes[c.gapless].Inc()
	}
	return page, err
}

func (c *cursor) read(v stored.View, page *hub.Page, maxBytes int) {
	if c.start != nil {
		c.begin(v)
	}
	switch {
	case c.at.Origin != v.ID || c.at.Serial > v.Serial: // the mark is not of this history
		c.at, c.queue, c.horizon, c.reported, c.forgotten = newest(v), nil, v.Serial, nil, 0
		page.Gaps = append(hub.Names(c.topics...), c.patterns...)
	case len(c.queue) == 0:
		c.search(v, page)
	}
	c.merge(v, page, maxBytes)
	if len(c.queue) == 0 {
		c.at.Serial, page.Live = c.horizon, c.horizon == v.Serial
	}
	page.At = c.at
	if len(c.topics) == 1 {
		page.Head = head(v, v.Topic(c.topics[0]))
	}
}

func newest(v stored.View) hub.Mark { return hub.Mark{Origin: v.ID, Serial: v.Serial} }

// markOf returns the place of a position in a topic. If anything after it is missing, that is the zero mark, which is of
// no history.
func markOf(v stored.View, topic string, since *hub.Position) hub.Mark {
	first := read(v, topic, hub.Query{Since: since, Limit: 1})
	switch {
	case !first.Complete:
		return hub.Mark{}
	case len(first.Publications) == 0:
		return newest(v)
	}
	return hub.Mark{Origin: v.ID, Serial: first.Publications[0].Serial - 1}
}

// sources yields the cursor's named topics, and those of its patterns that have been written after serial.
func (c *cursor) sources(v stored.View, serial uint64) iter.Seq2[string, stored.Topic] {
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
			matches := slices.ContainsFunc(c.patterns, func(p shard.Name) bool { return glob.Match(p.Text, name) })
			if !named && matches && !c.history.hub.Rules().For(name).Latest && c.history.hub.Rules().For(name).Stored() && !yield(name, v.Topic(name)) {
				return
			}
		}
	}
}

func (c *cursor) begin(v stored.View) {
	start := *c.start
	c.start = nil
	if start.Since != nil {
		c.at = markOf(v, c.topics[0], start.Since)
		return
	}
	if start.After != nil {
		c.at = *start.After
		return
	}
	c.at, c.forgotten = newest(v), v.Forgotten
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
	c.search(v, new(hub.Page)) // what was gone before the subscriber came is no gap
}

// search fills the empty queue with all that v has after the cursor, and adds the new gaps to page.
func (c *cursor) search(v stored.View, page *hub.Page) {
	for name, t := range c.sources(v, c.at.Serial) {
		if entries := c.unread(name, t, page); len(entries) > 0 {
			c.queue = append(c.queue, queuedTopic{name, entries[0].Serial})
		}
	}
	heap.Init(&c.queue)
	c.horizon = v.Serial
	// A pattern may have matched a topic that has been forgotten.
	if v.Forgotten > max(c.at.Serial, c.forgotten) {
		c.forgotten, page.Gaps = v.Forgotten, append(page.Gaps, c.patterns...)
	}
}

// unread returns a topic's entries after the cursor. If it has lost some that no page has reported, page gets the gap.
func (c *cursor) unread(name string, t stored.Topic, page *hub.Page) []stored.Entry {
	if t.Dropped > max(c.at.Serial, c.reported[name]) {
		if c.reported == nil {
			c.reported = map[string]uint64{}
		}
		c.reported[name], page.Gaps = t.Dropped, append(page.Gaps, shard.Name{Text: name})
	}
	return t.After(c.at.Serial)
}

// merge moves about maxBytes of publications from the queue to page.
func (c *cursor) merge(v stored.View, page *hub.Page, maxBytes int) {
	for len(c.queue) > 0 && page.Bytes < maxBytes {
		name := c.queue[0].name
		t := v.Topic(name)
		entries := c.unread(name, t, page)
		// The topic goes on for as long as it stays first. It may have dropped the entry that it was queued for.
		for len(c.queue) > 0 && c.queue[0].name == name && page.Bytes < maxBytes {
			if len(entries) > 0 && entries[0].Serial == c.queue[0].next {
				e := entries[0]
				page.Publications = append(page.Publications, publication(v.ID, name, t.Epoch, e))
				c.at.Serial, entries = e.Serial, entries[1:]
				page.Bytes += len(name) + len(e.Data) + envelopeBytes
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
