package history

import (
	"container/heap"
	"maps"
	"math"
	"slices"
	"sort"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
)

// begin takes the walkers to the cursor's start. A barrier has come before it. It blocks.
func (c *cursor) begin() (err error) {
	for _, w := range c.walkers {
		head := w.feed.partition.Head()
		w.at = place{id: head.ID, serial: head.Serial}
	}
	found := true
	switch start := c.start; {
	case start.Since != nil:
		found, err = c.beginSince(*start.Since)
	case start.After != "":
		found, err = c.beginAfter(start.After)
	default:
		err = c.beginWithLast(start.Last)
	}
	if err != nil {
		return err
	}
	for _, w := range c.walkers {
		w.horizon = w.at
	}
	c.start, c.present, c.missing = hub.Start{}, !found, !found
	return nil
}

// beginSince reports whether every publication after a position is there.
func (c *cursor) beginSince(since hub.Position) (found bool, err error) {
	p := c.open.feedOf(c.topic).partition
	run, err := p.After(c.topic, stored.Place{Offset: since.Offset}, true)
	if err != nil {
		return false, err
	}
	epoch := stored.ParseEpoch(since.Epoch)
	sameEpoch := since.Epoch == "" || run.Continues(epoch) && epoch.Break == run.Epoch.Break
	if !sameEpoch || max(run.Gone.Offset, p.LastLost(&run.Topic)) > since.Offset || since.Offset > run.Newest.Offset {
		return false, nil
	}
	c.head = headOf(&run.Topic)
	w := c.walkers[p.Index]
	w.at, w.broken = place{id: run.Epoch.ID, serial: run.Newest.Serial}, run.Epoch.Break
	if len(run.Entries) > 0 {
		w.at.serial = run.Entries[0].Serial - 1
	}
	return true, nil
}

// beginAfter reports whether an event id is of this history.
func (c *cursor) beginAfter(id string) (found bool, err error) {
	places, found := parseID(id, c.places())
	if !found { // a partition that this node does not use may have a new id
		for _, w := range c.walkers {
			if err := w.feed.partition.Sync(c.open.ctx); err != nil {
				return false, err
			}
			w.at.id = w.feed.partition.Head().ID
		}
		places, found = parseID(id, c.places())
	}
	for i := 0; found && i < len(places); i++ {
		w := c.walkers[i]
		found = w.empty() || places[i].serial <= w.at.serial
		w.at = places[i]
	}
	return found, nil
}

func (c *cursor) places() []place {
	places := make([]place, len(c.walkers))
	for i, w := range c.walkers {
		places[i] = w.at
	}
	return places
}

// beginWithLast goes back by count publications. If fewer are kept it goes to the very start, from where those that have
// been dropped are a gap.
func (c *cursor) beginWithLast(count int) error {
	tails := make([]*tail, len(c.walkers))
	for i, w := range c.walkers {
		tails[i] = newTail(w)
	}
	count -= leap(tails, count)
	var reached int64 // the time of the oldest publication that has been taken
	for ; count > 0; count-- {
		var newest *tail
		for _, t := range tails {
			if err := t.peek(); err != nil {
				return err
			}
			if len(t.entries) > 0 && (newest == nil || t.last().Time > newest.last().Time) {
				newest = t
			}
		}
		if newest == nil {
			break
		}
		reached = newest.last().Time
		newest.take()
	}
	for _, w := range tails {
		if count > 0 {
			w.at.serial = 0
		} else if err := w.reportDrops(reached); err != nil {
			return err
		}
		// A break that is older than all that could still be kept has cost this subscriber nothing.
		topics := slices.AppendSeq(slices.Clone(w.topics), maps.Keys(w.indexed)) // with those that its patterns match
		if !slices.ContainsFunc(topics, func(topic string) bool { return w.feed.partition.Topic(topic).FreshBreak }) {
			w.broken = w.feed.partition.Head().LastBreak()
		}
	}
	return nil
}

// leap moves tails back by most of a large count without reading, and returns by how many publications. It counts removed
// ones too.
func leap(tails []*tail, count int) (passed int) {
	const large = 4096
	if count < large {
		return 0
	}
	time := int64(sort.Search(math.MaxInt64, func(time int) bool {
		sum := 0
		for _, t := range tails {
			for _, topic := range t.indexed {
				most, _ := topic.Since(int64(time))
				sum += most
			}
		}
		return sum < count
	}))
	for _, t := range tails {
		for name, topic := range t.indexed {
			_, from := topic.Since(time)
			t.at.serial = min(t.at.serial, topic.SerialBefore(from))
			passed += int(t.before[name] - from)
			t.before[name] = from
		}
	}
	return passed
}

// tail moves a walker backwards.
type tail struct {
	*walker
	names []string // of all its topics, with those that keep nothing
	// queue has the complement of a serial that no publication of the topic which is left exceeds, so the newest is first.
	queue   topicQueue
	indexed map[string]*stored.Topic
	before  map[string]uint64 // by topic, the oldest offset that has been taken
	entries []stored.Entry    // that are left of the first topic, once peek has read them
}

func newTail(w *walker) *tail {
	t := &tail{walker: w, indexed: map[string]*stored.Topic{}, before: map[string]uint64{}}
	t.names = w.sources(w.writtenAfter(0, math.MaxInt))
	for _, name := range t.names {
		if topic := w.feed.partition.Topic(name); topic.HasPublications() {
			t.queue = append(t.queue, queuedTopic{name, ^topic.Newest.Serial})
			t.indexed[name], t.before[name] = &topic, topic.Newest.Offset+1
		}
	}
	heap.Init(&t.queue)
	return t
}

func (t *tail) last() stored.Entry { return t.entries[len(t.entries)-1] }

// peek sets entries, so that the last is the newest publication that is left. They stay empty if there is none.
func (t *tail) peek() error {
	for len(t.queue) > 0 {
		first := &t.queue[0]
		if len(t.entries) == 0 {
			run, err := t.feed.partition.Before(first.topic, t.before[first.topic])
			if err != nil {
				return err
			}
			t.entries = run.Entries
		}
		if len(t.entries) == 0 {
			heap.Pop(&t.queue)
			continue
		}
		first.next = ^t.last().Serial
		if first.next < t.queue.secondNext() {
			break
		}
		t.entries = nil
		heap.Fix(&t.queue, 0)
	}
	return nil
}

func (t *tail) take() {
	e := t.last()
	t.entries, t.before[t.queue[0].topic] = t.entries[:len(t.entries)-1], e.Offset
	t.at.serial = min(t.at.serial, e.Serial-1)
}

// reportDrops gives a gap to the topics that have dropped publications from after a time, if the walker would not come
// across those. That is so when another partition's publications have taken the cursor further back.
func (t *tail) reportDrops(time int64) error {
	for _, name := range t.names {
		loss, err := t.feed.partition.DroppedSince(name, time)
		if err != nil {
			return err
		}
		if loss.Serial != 0 && loss.Serial <= t.at.serial {
			t.gaps = append(t.gaps, shard.Name{Text: name})
		}
	}
	return nil
}
