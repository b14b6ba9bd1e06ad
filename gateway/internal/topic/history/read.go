package history

import (
	"cmp"
	"math"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// envelopeBytes is about what a protocol adds to a publication.
const envelopeBytes = 64

// Barrier implements hub.History.
func (h *History) Barrier(done func(error)) {
	if log := h.log.Load(); log != nil {
		log.Sync(func(err error) { done(h.explain(err)) })
	} else {
		done(h.explain(errNotStarted))
	}
}

// Read implements hub.History.
func (h *History) Read(topic string, q hub.Query) (excerpt hub.Excerpt) {
	h.log.Load().View(func(v stored.View) { excerpt = read(v, topic, q) })
	return excerpt
}

// Topics implements hub.History.
func (h *History) Topics(pattern string) (topics []string) {
	h.log.Load().View(func(v stored.View) {
		for name := range v.WrittenAfter(0) {
			if glob.Match(pattern, name) && len(v.Topic(name).Entries) > 0 {
				topics = append(topics, name)
			}
		}
	})
	return topics
}

func head(v stored.View, t stored.Topic) hub.Position {
	return hub.Position{Epoch: epochName(v.ID, t.Epoch), Offset: t.Offset}
}

func read(v stored.View, topic string, q hub.Query) hub.Excerpt {
	t := v.Topic(topic)
	page := hub.Excerpt{Head: head(v, t)}
	if q.Since != nil && q.Since.Epoch != "" && !continues(v, t, q.Since.Epoch) {
		page.OtherEpoch = true
		return page
	}
	entries, gone := t.Entries, t.Offset-uint64(len(t.Entries))
	// upTo counts the entries up to and including an offset.
	upTo := func(offset uint64) uint64 { return min(max(offset, gone), t.Offset) - gone }
	page.Complete = gone == 0
	if q.Since != nil && q.Reverse {
		entries = entries[:upTo(max(q.Since.Offset, 1)-1)]
	} else if q.Since != nil {
		entries = entries[upTo(q.Since.Offset):]
		page.Complete = gone <= q.Since.Offset && q.Since.Offset <= t.Offset
	}
	count, room := len(entries), cmp.Or(q.MaxBytes, math.MaxInt)
	if q.Limit >= 0 {
		count = min(count, q.Limit)
	}
	for i := 0; i < count && room > 0; i++ {
		e := entries[i]
		if q.Reverse {
			e = entries[len(entries)-1-i]
		}
		page.Publications = append(page.Publications, publication(v.ID, topic, t.Epoch, e))
		room -= len(topic) + len(e.Data) + envelopeBytes
	}
	page.More = len(page.Publications) < len(entries)
	return page
}
