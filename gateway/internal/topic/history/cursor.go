package history

import (
	"container/heap"
	"context"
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
}

// Next returns about maxBytes of publications. With the last of them it calls join, as Resume does.
func (c *Cursor) Next(maxBytes int, join func() error) (page CursorPage, err error) {
	c.history.log.Load().View(func(v stored.View) {
		sources := c.sources(v)
		if c.start != nil {
			c.begin(v, sources)
		}
		if c.at.Origin != v.ID || c.at.Serial > v.Serial { // the mark is not of this history
			c.at, page.Gaps, page.PatternGap = Mark{v.ID, v.Serial}, c.topics, len(c.patterns) > 0
		} else {
			page.Gaps = c.newGaps(sources)
			// A pattern may have matched a topic that has been forgotten.
			if page.PatternGap = len(c.patterns) > 0 && v.Forgotten > max(c.at.Serial, c.forgotten); page.PatternGap {
				c.forgotten = v.Forgotten
			}
		}
		if page.Publications, page.Live = c.merge(v, sources, maxBytes); page.Live {
			c.at.Serial, err = v.Serial, join()
		}
	})
	page.At = c.at
	if c.gapless = c.gapless && len(page.Gaps) == 0 && !page.PatternGap; c.resuming && page.Live {
		c.history.countResume(c.gapless)
	}
	return page, err
}

// source is one topic of a cursor.
type source struct {
	stored.Topic
	name string
}

func (c *Cursor) sources(v stored.View) []source {
	sources := make([]source, 0, len(c.topics))
	for _, name := range c.topics {
		sources = append(sources, source{v.Topic(name), name})
	}
	if len(c.patterns) == 0 || c.start != nil && *c.start == (Start{}) {
		return sources
	}
	for name := range v.Names() {
		_, named := slices.BinarySearch(c.topics, name)
		if !named && slices.ContainsFunc(c.patterns, func(p *glob.Pattern) bool { return p.Match(name) }) && c.history.topics.Match(name) {
			sources = append(sources, source{v.Topic(name), name})
		}
	}
	return sources
}

func (c *Cursor) begin(v stored.View, sources []source) {
	start := *c.start
	if c.start = nil; start.After != nil {
		c.at = *start.After
		return
	}
	c.at, c.forgotten = Mark{v.ID, v.Serial}, v.Forgotten
	if start.Last == 0 {
		return
	}
	c.at.Serial = uint64(sort.Search(int(v.Serial), func(serial int) bool {
		count := 0
		for _, s := range sources {
			count += len(s.After(uint64(serial)))
		}
		return count <= start.Last
	}))
	c.newGaps(sources) // what was gone before the subscriber came is no gap
}

// newGaps returns the topics that have lost publications after the cursor since the last call.
func (c *Cursor) newGaps(sources []source) (gaps []string) {
	for _, s := range sources {
		if s.Dropped > max(c.at.Serial, c.reported[s.name]) {
			if c.reported == nil {
				c.reported = map[string]uint64{}
			}
			c.reported[s.name], gaps = s.Dropped, append(gaps, s.name)
		}
	}
	return gaps
}

// merge moves the cursor over the next publications, and reports whether they were the last.
func (c *Cursor) merge(v stored.View, sources []source, maxBytes int) (publications []hub.Publication, last bool) {
	pending := sourceHeap(sources[:0])
	for _, s := range sources {
		if s.Entries = s.After(c.at.Serial); len(s.Entries) > 0 {
			pending = append(pending, s)
		}
	}
	for heap.Init(&pending); len(pending) > 0 && maxBytes > 0; {
		s := &pending[0]
		e := s.Entries[0]
		publications = append(publications, publication(v.ID, s.name, s.Epoch, e))
		c.at.Serial = e.Serial
		maxBytes -= len(s.name) + len(e.Data) + envelopeBytes
		if s.Entries = s.Entries[1:]; len(s.Entries) > 0 {
			heap.Fix(&pending, 0)
		} else {
			heap.Pop(&pending)
		}
	}
	return publications, len(pending) == 0
}

// sourceHeap has the source with the oldest entry first.
type sourceHeap []source

func (h sourceHeap) Len() int           { return len(h) }
func (h sourceHeap) Less(i, j int) bool { return h[i].Entries[0].Serial < h[j].Entries[0].Serial }
func (h sourceHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *sourceHeap) Push(item any)     { *h = append(*h, item.(source)) }

func (h *sourceHeap) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}
