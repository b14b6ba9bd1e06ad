package history

import (
	"context"
	"math"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// envelopeBytes is about what a protocol adds to a publication.
const envelopeBytes = 64

// Page is consecutive publications of one topic.
type Page struct {
	// Publications never change, and may be kept.
	Publications []hub.Publication
	// Head is the topic's epoch and newest offset. Next is where the following page starts.
	Head, Next Position
	// Complete says that nothing is missing between the position that was asked for and Head.
	Complete bool
	// More says that the page was cut short.
	More bool
	// OtherEpoch says that the position is of another numbering. The page is then empty.
	OtherEpoch bool
}

// Barrier calls done when this node has all that was acknowledged on any node. Only then can it judge a position that
// another node gave out. done must not block. It may be called before Barrier returns, or later on another goroutine.
func (h *History) Barrier(done func(error)) {
	if log := h.log.Load(); log != nil {
		log.Sync(func(err error) { done(h.explain(err)) })
	} else {
		done(h.explain(errNotStarted))
	}
}

// Await is Barrier for a goroutine that can wait.
func (h *History) Await(ctx context.Context) error {
	result := make(chan error, 1)
	h.Barrier(func(err error) { result <- err })
	return h.await(ctx, result)
}

// Resume returns about maxBytes of the publications after from, or none if from is nil or some are missing. Unless the
// page has More it calls join, which subscribes to the topic in the hub and must not block. The subscriber then gets
// exactly the publications after the page.
func (h *History) Resume(topic string, from *Position, maxBytes int, join func() error) (page Page, err error) {
	h.log.Load().View(func(v stored.View) {
		t := v.Topic(topic)
		page = read(v, t, topic, Query{Since: from})
		if from != nil && page.Complete {
			page = read(v, t, topic, Query{Since: from, Limit: -1, MaxBytes: maxBytes})
		} else {
			page.Next, page.Complete, page.More = page.Head, false, false
		}
		if !page.More {
			err = join()
		}
	})
	if from != nil && !page.More && err == nil {
		h.countResume(page.Complete)
	}
	return page, err
}

func (h *History) countResume(recovered bool) {
	if recovered {
		h.recovered.Inc()
	} else {
		h.unrecovered.Inc()
	}
}

// Query selects a page.
type Query struct {
	// Since is the position to read after or, in reverse, the offset to read before. Nil is the oldest or the newest
	// publication. An empty epoch stands for the present one.
	Since *Position
	// Limit is the most publications. A negative one is no limit.
	Limit   int
	Reverse bool
	// MaxBytes ends the page with the publication that reaches it. Zero is no limit.
	MaxBytes int
}

// Read returns what is kept of the publications that q selects.
func (h *History) Read(topic string, q Query) (page Page) {
	h.log.Load().View(func(v stored.View) { page = read(v, v.Topic(topic), topic, q) })
	return page
}

func read(v stored.View, t stored.Topic, topic string, q Query) Page {
	page := Page{Head: Position{epochName(v.ID, t.Epoch), t.Offset}}
	page.Next = page.Head
	if q.Since != nil && q.Since.Epoch != "" && !continues(v, t, q.Since.Epoch) {
		page.OtherEpoch = true
		return page
	}
	entries, gone := t.Entries, t.Offset-uint64(len(t.Entries))
	// upTo counts the entries up to and including an offset.
	upTo := func(offset uint64) uint64 { return min(max(offset, gone), t.Offset) - gone }
	switch {
	case q.Since == nil:
		page.Complete = gone == 0
	case q.Reverse:
		entries = entries[:upTo(max(q.Since.Offset, 1)-1)]
		page.Complete = gone == 0
	default:
		entries = entries[upTo(q.Since.Offset):]
		page.Complete = gone <= q.Since.Offset && q.Since.Offset <= t.Offset
	}
	count, room := len(entries), q.MaxBytes
	if q.Limit >= 0 {
		count = min(count, q.Limit)
	}
	if room == 0 {
		room = math.MaxInt
	}
	for i := 0; i < count && room > 0; i++ {
		e := entries[i]
		if q.Reverse {
			e = entries[len(entries)-1-i]
		}
		page.Publications = append(page.Publications, publication(v.ID, topic, t.Epoch, e))
		page.Next.Offset = e.Offset
		room -= len(topic) + len(e.Data) + envelopeBytes
	}
	page.More = len(page.Publications) < len(entries)
	return page
}
