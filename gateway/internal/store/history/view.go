package history

import (
	"iter"
	"sort"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
)

// View is the history at one moment. It is valid only inside [Log.View].
type View struct {
	// ID is random, and changes whenever numbers may be given again: after a restore, or a loss of records.
	ID uint64
	// Serial is that of the newest publication.
	Serial uint64
	// Forgotten is the newest serial of any topic that has been forgotten.
	Forgotten uint64

	state     *state
	retention config.History
	now       int64
}

// Topic is one topic in a View. A topic that has never been written is one with no entries and offset 0.
type Topic struct {
	// Entries is the publications that are kept, the oldest first. The slice must not outlive the View.
	Entries []Entry
	// Offset is that of the newest publication, kept or not.
	Offset uint64
	// Epoch changes when the topic has been forgotten, and its offsets start again.
	Epoch uint64
	// Dropped is the newest serial that the topic no longer has, or may not.
	Dropped uint64

	forgotten uint64
}

// View calls read, which must not block. The Observer has been told of exactly the publications up to the view's
// Serial, and is told of no other until read returns.
func (l *Log) View(read func(View)) {
	now := l.opts.Now().UnixNano()
	l.mu.RLock()
	defer l.mu.RUnlock()
	read(View{ID: l.state.id, Serial: l.visible, Forgotten: l.state.forgotten, state: l.state, retention: l.opts.History, now: now})
}

// WrittenAfter yields the topics that have had a publication after serial, and are not forgotten. It looks at every topic.
func (v View) WrittenAfter(serial uint64) iter.Seq[string] {
	return func(yield func(string) bool) {
		if serial >= v.state.serial {
			return
		}
		for name, t := range v.state.topics {
			if t.newest() > serial && !yield(name) {
				return
			}
		}
	}
}

// Topic returns the named topic. It applies this node's size and clock, which the log may not have done yet.
func (v View) Topic(name string) Topic {
	t := v.state.lookup(name)
	all := t.entries
	end := sort.Search(len(all), func(i int) bool { return all[i].Serial > v.Serial })
	start := sort.Search(end, func(i int) bool { return v.now-all[i].Time < int64(v.retention.TTL) })
	start = max(start, end-v.retention.Size)
	seen := Topic{Entries: all[start:end], Offset: t.last - uint64(len(all)-end), Epoch: t.epoch, Dropped: t.dropped, forgotten: t.forgotten}
	if start > 0 {
		seen.Dropped = all[start-1].Serial
	}
	return seen
}

// Continues reports whether offsets that were given out with epoch are those of t.
//
// An epoch is the serial at which some topic was last forgotten, so the epoch of an unwritten topic moves on while a
// subscriber waits there. The subscriber's older epoch still holds if no forgotten topic of the same group was written
// after it.
func (t Topic) Continues(epoch uint64) bool { return t.forgotten <= epoch && epoch <= t.Epoch }

// After returns the entries whose serial is greater than the one given.
func (t Topic) After(serial uint64) []Entry {
	return t.Entries[sort.Search(len(t.Entries), func(i int) bool { return t.Entries[i].Serial > serial }):]
}
