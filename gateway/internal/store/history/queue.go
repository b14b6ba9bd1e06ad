package history

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// ErrBusy is for a change beyond Options.MaxWaitingBytes.
var ErrBusy = errors.New("too many changes are waiting")

// queue holds the changes that wait for a partition's writer. Topics take turns, so a burst holds up no other topic.
type queue struct {
	maxBytes int64
	bytes    *atomic.Int64 // shared by all partitions
	wake     chan struct{}

	mu     sync.Mutex
	lanes  map[string]*lane
	turns  []*lane // those with changes that wait
	closed bool
}

// lane is one topic's changes.
type lane struct {
	queue   *queue
	topic   string
	waiting []queuedChange
	bytes   int // of those, and of the ones that have been taken and have not finished
}

// keeperLane is for changes that no client waits for. It is not UTF-8, and so is no topic's name.
const keeperLane = "\xff"

// queuedChange is a publication, or else a change that has been encoded.
type queuedChange struct {
	Publication
	encoded []byte
	padded  bool // see change.padded
	lane    *lane
	weight  int // what it counts towards the queue's bound. The keeper bounds its own changes
	done    func(Result, error)
}

func (c *queuedChange) grows() bool { return c.encoded == nil }

// finish is called once for each change that the queue has taken in.
func (c *queuedChange) finish(result Result, err error) {
	l, weight := c.lane, c.weight
	l.queue.bytes.Add(-int64(weight))
	l.queue.mu.Lock()
	l.bytes -= weight
	if l.bytes == 0 && weight > 0 {
		delete(l.queue.lanes, l.topic)
	}
	l.queue.mu.Unlock()
	c.done(result, err)
}

// add refuses a change if the queue is full, or its topic has three quarters of it. One of any size may wait alone.
func (q *queue) add(topic []byte, c queuedChange) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	l := q.lanes[string(topic)]
	isNew := l == nil
	if isNew {
		l = &lane{queue: q, topic: string(topic)}
	}
	c.lane = l
	if l.topic != keeperLane {
		c.weight = len(topic) + len(c.Data) + entryOverhead
	}
	weight, total := int64(c.weight), q.bytes.Load()
	switch {
	case q.closed:
		return store.ErrClosing
	case weight == 0:
	case total > 0 && total+weight > q.maxBytes, !isNew && int64(l.bytes)+weight > q.maxBytes-q.maxBytes/4:
		return ErrBusy
	}
	if isNew {
		q.lanes[l.topic] = l
	}
	if len(l.waiting) == 0 {
		q.giveTurn(l)
	}
	l.waiting = append(l.waiting, c)
	l.bytes += int(weight)
	q.bytes.Add(weight)
	wait.Wake(q.wake)
	return nil
}

// giveTurn puts a topic last. The keeper goes first, or it would fall ever further behind a writer with many topics.
func (q *queue) giveTurn(l *lane) {
	place := len(q.turns)
	if l.topic == keeperLane {
		place = 0
	}
	q.turns = slices.Insert(q.turns, place, l)
}

// take returns the next changes for which fits is true, each topic's together. A topic that has more goes last. take
// keeps publications apart from what a full store must still accept.
func (q *queue) take(fits func(c, before *queuedChange) bool) (taken []queuedChange, closed bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.turns) == 0 {
		q.turns = nil // so that a burst leaves no memory behind
		return nil, q.closed
	}
	const usualTopics = 1024 // in a full record
	grows := q.turns[0].waiting[0].grows()
	taken = make([]queuedChange, 0, min(len(q.turns), usualTopics))
	for len(q.turns) > 0 {
		l := q.turns[0]
		count := 0
		var before *queuedChange
		for ; count < len(l.waiting) && l.waiting[count].grows() == grows && fits(&l.waiting[count], before); count++ {
			before = &l.waiting[count]
		}
		if count == 0 {
			break
		}
		taken = append(taken, l.waiting[:count]...)
		clear(l.waiting[:count])
		l.waiting, q.turns = l.waiting[count:], q.turns[1:]
		if len(l.waiting) > 0 {
			q.giveTurn(l)
			break
		}
		l.waiting = nil
	}
	return taken, q.closed
}

// Unfinished returns the topics for which this node has changes that have not finished.
func (p *Partition) Unfinished() []string {
	q := &p.writer.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.DeleteFunc(slices.Collect(maps.Keys(q.lanes)), func(topic string) bool { return topic == keeperLane })
}

func (q *queue) takeAll() (taken []queuedChange) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, l := range q.turns {
		taken = append(taken, l.waiting...)
		l.waiting = nil
	}
	q.turns = nil
	return taken
}

// close refuses further changes.
func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	wait.Wake(q.wake)
}
