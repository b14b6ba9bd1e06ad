package history

import (
	"container/heap"
	"math"
	"slices"
	"sort"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/shard"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// quickSearch is how many topics an event loop may try a pattern on at a time.
const quickSearch = 2048

// walker reads some names' publications in one partition, in the order of their serials. It belongs to one goroutine
// at a time.
type walker struct {
	feed     *feed
	topics   []string // sorted
	patterns []string
	// allows says which of the topics that the patterns match count.
	allows func(topic string) bool

	at   place
	gaps []shard.Name // that the caller has yet to take

	// queue has the topics that may have publications after at and up to horizon.
	queue   topicQueue
	horizon place
	front   stored.Run // of the queue's first topic, once peek has read it

	// These are the newest serials whose loss has been reported.
	reported          map[string]uint64 // by topic
	forgotten, broken uint64
}

// newWalker takes those of names that can be in the feed's partition.
func newWalker(f *feed, names []shard.Name) *walker {
	w := &walker{feed: f, allows: func(topic string) bool { return f.hub.Keeps(shard.Name{Text: topic}) }}
	for _, name := range names {
		if name.Pattern {
			w.patterns = append(w.patterns, name.Text)
		} else if f.open.feedOf(name.Text) == f {
			w.topics = append(w.topics, name.Text)
		}
	}
	slices.Sort(w.topics)
	return w
}

func (w *walker) empty() bool { return len(w.topics)+len(w.patterns) == 0 }

func (w *walker) named(topic string) bool {
	_, named := slices.BinarySearch(w.topics, topic)
	return named
}

func (w *walker) matches(topic string) bool {
	return slices.ContainsFunc(w.patterns, func(pattern string) bool { return glob.Match(pattern, topic) }) && w.allows(topic)
}

func (w *walker) wants(topic string) bool { return w.named(topic) || w.matches(topic) }

// sources returns the named topics, and those of written that the patterns match.
func (w *walker) sources(written []string) []string {
	return append(slices.DeleteFunc(written, func(topic string) bool { return w.named(topic) || !w.matches(topic) }), w.topics...)
}

// writtenAfter returns up to most topics that the patterns must be tried on.
func (w *walker) writtenAfter(serial uint64, most int) []string {
	if len(w.patterns) == 0 {
		return nil
	}
	return w.feed.partition.WrittenAfter(serial, most)
}

func (w *walker) remove(name shard.Name) {
	without := func(texts []string) []string {
		return slices.DeleteFunc(texts, func(text string) bool { return text == name.Text })
	}
	if name.Pattern {
		w.patterns = without(w.patterns)
	} else {
		w.topics = without(w.topics)
	}
	w.queue, w.horizon, w.front = nil, w.at, stored.Run{}
}

// skipTo passes over all up to a serial, and reports nothing of it.
func (w *walker) skipTo(serial uint64) {
	if serial > w.at.serial {
		w.at = place{id: w.at.id, serial: serial}
	}
}

// restart gives every name a gap, and goes on from a place.
func (w *walker) restart(at place) {
	for _, topic := range w.topics {
		w.gaps = append(w.gaps, shard.Name{Text: topic})
	}
	w.gapPatterns()
	w.at, w.horizon, w.queue, w.front = at, at, nil, stored.Run{}
	w.reported, w.forgotten, w.broken = nil, 0, 0
}

func (w *walker) gapPatterns() {
	for _, pattern := range w.patterns {
		w.gaps = append(w.gaps, shard.Name{Text: pattern, Pattern: true})
	}
}

// gap reports that a topic has lost publications up to a serial, unless the walker had those or has said so.
func (w *walker) gap(topic string, serial uint64) {
	if serial <= max(w.at.of(topic), w.reported[topic]) {
		return
	}
	if w.reported == nil {
		w.reported = map[string]uint64{}
	}
	w.reported[topic] = serial
	w.gaps = append(w.gaps, shard.Name{Text: topic})
}

// isAhead reports whether the walker has had publications that a feed at horizon has yet to deliver.
func (w *walker) isAhead(horizon place) bool {
	if w.empty() || w.at.id != horizon.id {
		return false
	}
	return w.at.serial > horizon.serial ||
		slices.ContainsFunc(horizon.lags, func(l lag) bool { return l.serial < w.at.of(l.topic) && w.wants(l.topic) })
}

// search fills the empty queue with what there is up to a horizon, of which the walker is not ahead. Without wait it
// fails with stored.ErrMustWait, rather than look at many topics.
func (w *walker) search(horizon place, wait bool) error {
	if w.at.id != horizon.id || w.empty() {
		w.restart(horizon)
		return nil
	}
	most := math.MaxInt
	if !wait {
		most = quickSearch
	}
	written := w.writtenAfter(w.at.lowest(), most)
	if len(written) == most {
		return stored.ErrMustWait
	}
	w.horizon = horizon
	p := w.feed.partition
	head, broken := p.Head(), max(w.at.serial, w.broken)
	for _, topic := range w.sources(written) {
		t := p.Topic(topic)
		if t.Newest.Serial > w.at.of(topic) {
			w.queue = append(w.queue, queuedTopic{topic: topic}) // 0 comes first, so all are read before any goes out
		}
		if t.Epoch.Break > broken && w.named(topic) {
			w.gaps = append(w.gaps, shard.Name{Text: topic})
		}
	}
	// A pattern may have matched a topic that has been forgotten, or one that was never stored.
	overlaps := func(b stored.Break) bool {
		return b.Serial > broken && slices.ContainsFunc(w.patterns, b.Overlaps)
	}
	if head.Forgotten > max(w.at.lowest(), w.forgotten) || slices.ContainsFunc(head.Breaks, overlaps) {
		w.gapPatterns()
	}
	w.forgotten, w.broken = head.Forgotten, max(w.broken, head.LastBreak())
	return nil
}

// peekTo is peek that goes on to a new horizon at the old one.
func (w *walker) peekTo(horizon place, wait bool) (more bool, err error) {
	more, err = w.peek(wait)
	if more || err != nil || w.at.equal(horizon) {
		return more, err
	}
	if err := w.search(horizon, wait); err != nil {
		return false, err
	}
	return w.peek(wait)
}

// peek reads the next publications into front, and reports whether there are any before the horizon. Without wait it can
// fail with stored.ErrMustWait.
func (w *walker) peek(wait bool) (more bool, err error) {
	for len(w.front.Entries) == 0 && len(w.queue) > 0 {
		first := &w.queue[0]
		run, err := w.feed.partition.After(first.topic, stored.Place{Serial: w.at.of(first.topic)}, wait)
		if err != nil {
			return false, err
		}
		if run.Epoch.ID != w.at.id {
			w.restart(w.horizon)
			break
		}
		w.gap(first.topic, run.Gone.Serial)
		run.Entries = upTo(run.Entries, w.horizon.of(first.topic))
		switch {
		case len(run.Entries) == 0:
			heap.Pop(&w.queue)
		case run.Entries[0].Serial == first.next:
			w.front = run
		default:
			first.next = run.Entries[0].Serial
			heap.Fix(&w.queue, 0)
		}
	}
	if len(w.queue) == 0 {
		w.at = w.horizon
	}
	return len(w.queue) > 0, nil
}

func upTo(entries []stored.Entry, serial uint64) []stored.Entry {
	return entries[:sort.Search(len(entries), func(i int) bool { return entries[i].Serial > serial })]
}

// take moves past the first publication in front, and past those that follow it directly: up to most in all, and none
// that is later than the given time.
func (w *walker) take(most int, time int64) segment {
	topic, entries := w.queue[0].topic, w.front.Entries
	first, last := entries[0].Serial, w.queue.secondNext()-1
	from := w.at
	if first <= from.serial { // the topic lags, and is catching up
		last = min(last, from.serial)
	} else {
		// All earlier publications have been had, apart from those that the feed has yet to deliver.
		from.lags = nil
		for _, l := range w.horizon.lags {
			if l.serial < first {
				from.lags = append(from.lags, l)
			} else {
				last = min(last, l.serial)
			}
		}
	}
	entries = upTo(entries[:min(most, len(entries))], last)
	entries = entries[:max(1, sort.Search(len(entries), func(i int) bool { return entries[i].Time > time }))]
	s := segment{topic: topic, origin: w.at.id, epoch: w.front.Epoch.String(), entries: entries, from: from}
	w.at, w.front = from.with(topic, entries[len(entries)-1].Serial), stored.Run{}
	w.queue[0].next = 0 // it is read again before anything else goes out
	return s
}

// queuedTopic is a topic, and the serial of its next publication, or 0 if that is not known.
type queuedTopic struct {
	topic string
	next  uint64
}

// topicQueue is a heap with the lowest next first.
type topicQueue []queuedTopic

// secondNext returns the lowest next but the first.
func (q topicQueue) secondNext() uint64 {
	next := uint64(stored.End)
	for _, t := range q[1:min(3, len(q))] {
		next = min(next, t.next)
	}
	return next
}

func (q topicQueue) Len() int           { return len(q) }
func (q topicQueue) Less(i, j int) bool { return q[i].next < q[j].next }
func (q topicQueue) Swap(i, j int)      { q[i], q[j] = q[j], q[i] }
func (q *topicQueue) Push(item any)     { *q = append(*q, item.(queuedTopic)) }

func (q *topicQueue) Pop() any {
	*q = (*q)[:len(*q)-1]
	return nil
}
