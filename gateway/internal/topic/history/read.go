package history

import (
	"cmp"
	"math"
	"slices"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// Read implements hub.History.
func (h *History) Read(topic string, q hub.Query, done func(hub.Excerpt, error)) {
	o, err := h.opened()
	if err != nil {
		done(hub.Excerpt{}, err)
		return
	}
	go func() {
		excerpt, err := o.read(topic, q)
		done(excerpt, h.explain(err))
	}()
}

func (o *opened) read(topic string, q hub.Query) (hub.Excerpt, error) {
	f := o.feedOf(topic)
	if err := f.partition.Sync(o.ctx); err != nil {
		return hub.Excerpt{}, err
	}
	r := excerpter{partition: f.partition, topic: topic, Query: q}
	if err := r.read(); err != nil {
		return hub.Excerpt{}, err
	}
	return r.excerpt, f.awaitDelivery(o.ctx, func(other string) bool { return other == topic })
}

// Topics implements hub.History.
func (h *History) Topics(pattern string, done func([]string, error)) {
	o := h.open.Load()
	if o == nil {
		done(nil, nil)
		return
	}
	go func() {
		var topics []string
		err := o.barrier(o.ctx, []shard.Name{{Text: pattern, Pattern: true}})
		for _, p := range o.Partitions {
			topics = append(topics, slices.DeleteFunc(p.WrittenAfter(0, math.MaxInt), func(topic string) bool {
				return !glob.Match(pattern, topic) || !new(p.Topic(topic)).HasPublications()
			})...)
		}
		done(topics, h.explain(err))
	}()
}

func headOf(t *stored.Topic) hub.Position {
	return hub.Position{Epoch: t.Epoch.String(), Offset: t.Newest.Offset}
}

// excerpter makes one excerpt. Its methods block.
type excerpter struct {
	hub.Query
	partition *stored.Partition
	topic     string
	excerpt   hub.Excerpt
}

// next reads on from an offset, in the query's direction.
func (r *excerpter) next(offset uint64) (stored.Run, error) {
	if r.Reverse {
		return r.partition.Before(r.topic, offset)
	}
	return r.partition.After(r.topic, stored.Place{Offset: offset}, true)
}

func (r *excerpter) read() error {
	var offset uint64
	switch {
	case r.Since != nil:
		offset = r.Since.Offset
	case r.Reverse:
		offset = stored.End
	}
	run, err := r.next(offset)
	if err != nil {
		return err
	}
	t, page := run.Topic, &r.excerpt
	page.Head = headOf(&t)
	if r.Since != nil && r.Since.Epoch != "" && !t.Continues(stored.ParseEpoch(r.Since.Epoch)) {
		page.OtherEpoch = true
		return nil
	}
	page.Complete = true
	page.Broken = r.Since != nil && r.Since.Epoch != "" && stored.ParseEpoch(r.Since.Epoch).Break != t.Epoch.Break
	room := cmp.Or(r.MaxBytes, math.MaxInt)
	for {
		if run.Epoch.ID != t.Epoch.ID || !r.Reverse && run.Gone.Offset > offset {
			page.Complete = false
		}
		if len(run.Entries) == 0 || run.Epoch.ID != t.Epoch.ID {
			break
		}
		if !r.Reverse && run.Gone.Offset > offset && r.partition.LastLost(&run.Topic) <= offset {
			// What the page has so far has been dropped meanwhile, and would leave a hole after it.
			page.Publications, room = nil, cmp.Or(r.MaxBytes, math.MaxInt)
		}
		s := segment{topic: r.topic, origin: t.Epoch.ID, epoch: page.Head.Epoch}
		for i := range run.Entries {
			e := run.Entries[i]
			if r.Reverse {
				e = run.Entries[len(run.Entries)-1-i]
			}
			if e.Offset > t.Newest.Offset {
				return r.judge(&t)
			}
			if room <= 0 || len(page.Publications) == r.Limit {
				page.More = true
				return r.judge(&t)
			}
			page.Publications = append(page.Publications, s.publication(e))
			room -= sizeOf(r.topic, e)
			offset = e.Offset
		}
		run, err = r.next(offset)
		if err != nil {
			return err
		}
	}
	return r.judge(&t)
}

// judge takes Complete away if something is missing that the read has not come across.
func (r *excerpter) judge(t *stored.Topic) (err error) {
	page := &r.excerpt
	lost := r.partition.LastLost(t)
	switch {
	case !page.Complete:
	case r.Since == nil || r.Reverse:
		page.Complete, err = r.partition.IsWhole(t)
		page.Complete = page.Complete && lost == 0 && !t.FreshBreak
	case lost > r.Since.Offset || r.Since.Offset > t.Newest.Offset:
		page.Complete = false
	case r.Since.Epoch != "":
		page.Complete = !page.Broken
	case t.FreshBreak:
		var had stored.Run
		had, err = r.partition.Before(r.topic, r.Since.Offset+1)
		page.Complete = len(had.Entries) > 0 && had.Entries[len(had.Entries)-1].Serial > t.Epoch.Break
	}
	return err
}
