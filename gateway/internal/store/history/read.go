package history

import (
	"errors"
	"math"
	"slices"
	"sort"
	"strconv"
	"strings"
)

// A read that has to wait fetches up to aheadBytes, in up to aheadExtents extents.
const aheadBytes, aheadExtents = 256 << 10, 32

// Epoch names a numbering of a topic's offsets.
type Epoch struct {
	// ID is the partition's. It changes whenever numbers may be given again: after a restore, or a loss of records.
	ID uint64
	// Topic changes when the topic has been forgotten, and its offsets start again.
	Topic uint64
	// Break is the serial of the topic's last break, or 0. Offsets go on across a break.
	Break uint64
}

func (e Epoch) String() string {
	name := strconv.FormatUint(e.ID, 36) + "." + strconv.FormatUint(e.Topic, 36)
	if e.Break != 0 {
		name += "." + strconv.FormatUint(e.Break, 36)
	}
	return name
}

// ParseEpoch returns the zero Epoch, which is no topic's, for a name that it cannot read.
func ParseEpoch(name string) Epoch {
	var numbers [3]uint64
	parts := strings.SplitN(name, ".", len(numbers))
	for i, part := range parts {
		n, err := strconv.ParseUint(part, 36, 64)
		if err != nil || len(parts) == 1 {
			return Epoch{}
		}
		numbers[i] = n
	}
	return Epoch{numbers[0], numbers[1], numbers[2]}
}

// Head is where a partition stands.
type Head struct {
	ID, Serial uint64
	// Forgotten is the newest serial of any topic that has been forgotten.
	Forgotten uint64
	// Breaks has the last break of each pattern, the newest last. Nobody may change it.
	Breaks []Break
}

// LastBreak returns the serial of the newest break, or 0.
func (h Head) LastBreak() uint64 {
	if len(h.Breaks) == 0 {
		return 0
	}
	return h.Breaks[len(h.Breaks)-1].Serial
}

// Head returns where the partition stands on this node.
func (p *Partition) Head() (head Head) {
	p.view(func(s *state) { head = Head{ID: s.id, Serial: s.serial, Forgotten: s.forgotten, Breaks: s.breaks} })
	return head
}

// WrittenAfter returns up to most topics that have had a publication after serial, and are not forgotten.
func (p *Partition) WrittenAfter(serial uint64, most int) (names []string) {
	p.view(func(s *state) {
		for t := s.newest; t != nil && t.serial > serial && len(names) < most; t = t.older {
			names = append(names, t.name)
		}
	})
	return names
}

// SerialAt returns a serial that is before every kept publication from the given time on, and about the last such.
func (p *Partition) SerialAt(time int64) (serial uint64) {
	p.view(func(s *state) {
		serial = s.serial
		for t := s.newest; t != nil; t = t.older {
			i := sort.Search(len(t.extents), func(i int) bool { return t.extents[i].time >= time })
			if i > 0 && i == len(t.extents) { // this topic was last written earlier, and so were the rest
				break
			}
			switch {
			case i == len(t.extents):
			case t.extents[i].level == inLog:
				serial = min(serial, t.extents[i].serial-uint64(t.extents[i].span))
			case i > 0:
				serial = min(serial, t.extents[i-1].serial)
			default:
				serial = min(serial, t.dropped)
			}
		}
	})
	return serial
}

// Topic is one topic at one moment. One that has never been written has offset 0.
type Topic struct {
	Epoch Epoch
	// Newest is the place of the newest publication, kept or not.
	Newest Place
	// FreshBreak says that the last break is within the topic's TTL.
	FreshBreak bool

	topic  topic
	cutoff int64
}

// Topic returns the named topic, as this node knows it.
func (p *Partition) Topic(name string) Topic {
	now := p.now()
	p.mu.RLock()
	defer p.mu.RUnlock()
	t, last := p.state.lookup(name), p.state.lastBreak(name)
	cutoff := t.cutoff(now)
	return Topic{
		Epoch: Epoch{p.state.id, t.epoch, last.Serial}, Newest: Place{t.last, t.serial},
		FreshBreak: last.Serial != 0 && (t.TTL == 0 || last.Time > cutoff), topic: t, cutoff: cutoff,
	}
}

// Continues reports whether offsets that were given out with an epoch are those of t.
//
// Epoch.Topic is the serial at which some topic was last forgotten, so for an unwritten topic it moves on while a
// subscriber waits there. The subscriber's older epoch still holds if no forgotten topic of the same group was written
// after it.
func (t *Topic) Continues(e Epoch) bool {
	return e.ID == t.Epoch.ID && e.ID != 0 && t.topic.forgotten <= e.Topic && e.Topic <= t.Epoch.Topic
}

// HasPublications reports whether the topic keeps any, as far as the index tells.
func (t *Topic) HasPublications() bool {
	extents := t.topic.extents
	return len(extents) > 0 && extents[len(extents)-1].time > t.cutoff
}

// Since tells from the index how many publications t keeps after a time: most at most, and all from offset from on.
func (t *Topic) Since(time int64) (most int, from uint64) {
	time = max(time, t.cutoff)
	extents, end := t.topic.extents, t.topic.last+1
	start := func(i int) uint64 {
		if i == len(extents) {
			return end
		}
		return max(extents[i].first(), t.topic.floor+1)
	}
	i := sort.Search(len(extents), func(i int) bool { return extents[i].time > time })
	return int(end - start(i)), start(min(i+1, len(extents)))
}

// SerialBefore returns a serial that is just before t's publications from an offset on, or MaxUint64 if it has none. The
// offset is one that Since has returned.
func (t *Topic) SerialBefore(offset uint64) uint64 {
	if i := t.topic.search(offset - 1); i < len(t.topic.extents) {
		return t.topic.extents[i-1].serial
	}
	return math.MaxUint64
}

// IsWhole reports whether t has dropped nothing. It blocks.
func (p *Partition) IsWhole(t *Topic) (bool, error) {
	if extents := t.topic.extents; t.topic.floor > 0 || len(extents) == 0 || extents[0].oldest() > t.cutoff {
		return t.topic.floor == 0, nil
	}
	oldest, err := p.After(t.topic.name, Place{}, true)
	return oldest.Gone.Offset == 0, err
}

// DroppedSince returns the newest publication that a topic has dropped, if that was stored after a time. It blocks.
func (p *Partition) DroppedSince(name string, time int64) (Loss, error) {
	t := p.Topic(name)
	if extents := t.topic.extents; len(extents) > 0 && max(extents[0].time, t.cutoff) <= time {
		return Loss{}, nil // which spares a read
	}
	oldest, err := p.After(name, Place{}, true)
	if oldest.Gone.Time <= time {
		return Loss{}, err
	}
	return oldest.Gone, err
}

// LastLost returns the newest offset of t that the store is known to have lost, or 0.
func (p *Partition) LastLost(t *Topic) uint64 {
	for i := len(t.topic.extents) - 1; i >= 0; i-- {
		if e := &t.topic.extents[i]; p.isLost(e) {
			return e.last
		}
	}
	return 0
}

func (p *Partition) isLost(e *extent) bool {
	if e.level == nowhere {
		return true
	}
	if !p.anyLost.Load() {
		return false
	}
	_, lost := p.lost.Load(p.messageOf(e))
	return lost
}

// Run is some of a topic's kept publications, with none missing between them. They come from one extent.
type Run struct {
	Topic
	// Entries has the oldest first, and is empty if the topic has no more. Nobody may change it.
	Entries []Entry
	// Gone is the newest publication that the read has passed over because it is dropped or lost, or may be. What has been
	// removed does not count.
	Gone Loss
}

// errMoved has a read start again, with the topic as it is now.
var errMoved = errors.New("the publications have been moved")

// After returns a topic's first publications that are after both parts of a place. Without wait it reads only the cache,
// and may fail with ErrMustWait. With wait it blocks.
func (p *Partition) After(name string, after Place, wait bool) (Run, error) {
	for {
		run := Run{Topic: p.Topic(name)}
		if err := p.readAfter(&run, after, wait); !errors.Is(err, errMoved) {
			return run, err
		}
	}
}

func (p *Partition) readAfter(run *Run, after Place, wait bool) error {
	t := &run.topic
	beyond := func(place Place) bool { return place.Offset > after.Offset && place.Serial > after.Serial }
	run.Gone = Loss{t.floor, t.dropped, t.droppedAt}
	expired := sort.Search(len(t.extents), func(i int) bool { return t.extents[i].time > run.cutoff })
	if expired > 0 {
		run.Gone = t.extents[expired-1].loss()
	}
	first := sort.Search(len(t.extents), func(i int) bool { return beyond(t.extents[i].place()) })
	for i := max(first, expired); i < len(t.extents); i++ {
		entries, err := p.kept(run, i, 1, wait)
		if err != nil {
			return err
		}
		entries = entries[sort.Search(len(entries), func(i int) bool { return beyond(entries[i].place()) }):]
		if len(entries) > 0 {
			run.Entries = entries
			break
		}
	}
	return nil
}

// Before is After for a topic's last publications before an offset. Its Gone is only what the store has lost. It blocks.
func (p *Partition) Before(name string, offset uint64) (Run, error) {
	for {
		run := Run{Topic: p.Topic(name)}
		if err := p.readBefore(&run, offset); !errors.Is(err, errMoved) {
			return run, err
		}
	}
}

func (p *Partition) readBefore(run *Run, offset uint64) error {
	extents := run.topic.extents
	end := sort.Search(len(extents), func(i int) bool { return extents[i].first() >= offset })
	for i := end - 1; i >= 0 && extents[i].time > run.cutoff; i-- {
		entries, err := p.kept(run, i, -1, true)
		if err != nil {
			return err
		}
		entries = entries[:sort.Search(len(entries), func(i int) bool { return entries[i].Offset >= offset })]
		if len(entries) > 0 {
			run.Entries = entries
			break
		}
	}
	return nil
}

// kept returns the publications that the topic still has in one extent, and notes the others in run.Gone. If it waits,
// and the reader seems to come from the extent before, it also fetches the next ones in the direction step.
func (p *Partition) kept(run *Run, index, step int, wait bool) ([]Entry, error) {
	t := &run.topic
	e := &t.extents[index]
	if p.isLost(e) {
		run.Gone = run.Gone.orLater(e.loss())
		return nil, nil
	}
	entries, err := p.entries(e, false)
	if errors.Is(err, ErrMustWait) && wait {
		if before := index - step; before >= 0 && before < len(t.extents) && p.isCached(&t.extents[before]) {
			p.warm(ahead(t.extents, index, step))
		}
		entries, err = p.entries(e, true)
	}
	switch {
	case errors.Is(err, ErrGone) && !wait:
		return nil, ErrMustWait
	case errors.Is(err, ErrGone):
		return nil, p.confirmLoss(t.name, e)
	case err != nil:
		return nil, err
	}
	entries, gone := t.sift(entries, run.cutoff)
	run.Gone = run.Gone.orLater(gone)
	return entries, nil
}

// sift returns those of entries that the topic keeps, and the newest that it has dropped.
func (t *topic) sift(entries []Entry, cutoff int64) (kept []Entry, gone Loss) {
	dropped := sort.Search(len(entries), func(i int) bool { return entries[i].Offset > t.floor && entries[i].Time > cutoff })
	if dropped > 0 {
		last := entries[dropped-1]
		gone = Loss{last.Offset, last.Serial, last.Time}
	}
	kept = entries[dropped:]
	if len(kept) > 0 && len(t.removalsIn(kept[0].Offset, kept[len(kept)-1].Offset)) > 0 {
		kept = slices.DeleteFunc(slices.Clone(kept), func(e Entry) bool { return len(t.removalsIn(e.Offset, e.Offset)) > 0 })
	}
	return kept, gone
}

func ahead(extents []extent, index, step int) (next []extent) {
	for size := 0; index >= 0 && index < len(extents) && size < aheadBytes && len(next) < aheadExtents; index += step {
		next = append(next, extents[index])
		size += int(extents[index].size)
	}
	return next
}

// confirmLoss is for an extent whose message is gone. A keeper may have moved it. If not, it is lost.
func (p *Partition) confirmLoss(name string, e *extent) error {
	if err := p.Sync(p.history.ctx); err != nil {
		return err
	}
	if p.has(name, e) {
		p.noteLoss(e)
	}
	return errMoved
}

// has reports whether an extent is now one of the named topic's.
func (p *Partition) has(name string, e *extent) bool {
	return slices.Contains(p.Topic(name).topic.extents, *e)
}

func (p *Partition) noteLoss(e *extent) {
	p.anyLost.Store(true)
	if _, known := p.lost.LoadOrStore(p.messageOf(e), nil); !known {
		p.history.store.Logger.Error("the store has lost publications of the history", "partition", p.Index, "sequence", e.seq)
		p.history.store.Observer.Lost(p.streams.Log.Kind)
	}
}

// End is an offset beyond all.
const End = math.MaxUint64
