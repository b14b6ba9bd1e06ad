package history

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// Importer builds a history from a backup, which it is given twice: first to Check, and after Begin to Add. It holds no
// publication.
//
// Offsets are kept, but the history gets a new id. The exporting store may have gone on after the export, and so may
// have given the following offsets to other publications.
type Importer struct {
	names   map[string]struct{}
	serials timeline
	builder *Builder

	topic   backup.HistoryTopic
	waiting bool  // the builder has yet to be told of topic
	last    Entry // the offset and time that topic has got to
}

// NewImporter returns an Importer that has seen nothing.
func NewImporter() *Importer {
	return &Importer{names: map[string]struct{}{}, serials: timeline{counts: map[int64]uint64{}}}
}

// Check takes the backup's next record, of any kind, and refuses what Add would.
func (im *Importer) Check(r backup.Record) error {
	switch {
	case r.HistoryTopic != nil:
		t := *r.HistoryTopic
		if _, seen := im.names[t.Topic]; seen {
			return errors.New("a topic has two histories")
		}
		im.names[t.Topic], im.topic, im.last = struct{}{}, t, Entry{}
		if t.Dropped != nil {
			im.last.Offset = *t.Dropped
		}
		if im.last.Offset > t.Offset || t.Offset > maxImportedOffset || t.TTL < 0 {
			return errors.New("a topic's offset or TTL is out of range")
		}
	case r.Publication != nil:
		return im.checkNext(r.Publication.Topic, Entry{Offset: r.Publication.Offset, Time: r.Publication.Time.UnixNano()})
	case r.HistoryGap != nil && im.last.Time == 0:
		return errors.New("a gap does not follow a publication")
	case r.HistoryGap != nil:
		return im.checkNext(r.HistoryGap.Topic, Entry{Offset: r.HistoryGap.Offset, Time: im.last.Time})
	case r.HistoryBreak != nil:
		im.serials.count(r.HistoryBreak.Time.UnixNano())
	}
	return nil
}

// maxImportedOffset leaves room to count on.
const maxImportedOffset = 1 << 62

func (im *Importer) checkNext(topic string, e Entry) error {
	if topic != im.topic.Topic || len(im.names) == 0 {
		return errors.New("a publication does not follow its topic")
	}
	if e.Offset <= im.last.Offset || e.Offset > im.topic.Offset || e.Time < im.last.Time {
		return fmt.Errorf("the publication with offset %d is out of order", e.Offset)
	}
	im.last = e
	im.serials.count(e.Time)
	return nil
}

// Begin starts the history in s, on which no gateway may be running. The import can be repeated after a failure.
func (im *Importer) Begin(ctx context.Context, s *store.Store, opts Options) (err error) {
	if len(im.names) > 0 {
		im.serials.start(droppedSerial)
		im.builder, err = NewBuilder(ctx, s, opts, Origin{Serial: droppedSerial}, func(context.Context) error { return nil })
	}
	im.names = nil
	return err
}

// droppedSerial stands for all the publications that the backup no longer has.
const droppedSerial = 1

// Add takes the backup's next record, of any kind.
func (im *Importer) Add(ctx context.Context, r backup.Record) error {
	switch {
	case im.builder == nil:
	case r.HistoryTopic != nil:
		err := im.startTopic(ctx, im.topic.Offset)
		im.topic, im.waiting = *r.HistoryTopic, true
		return err
	case r.Publication != nil:
		p := r.Publication
		if err := im.startTopic(ctx, p.Offset-1); err != nil {
			return err
		}
		im.last.Time = p.Time.UnixNano()
		return im.builder.Add(ctx, Entry{Offset: p.Offset, Serial: im.serials.next(im.last.Time), Time: im.last.Time, Data: p.Body})
	case r.HistoryGap != nil:
		return im.builder.Gap(ctx, Place{r.HistoryGap.Offset, im.serials.next(im.last.Time)})
	case r.HistoryBreak != nil:
		time := r.HistoryBreak.Time.UnixNano()
		scope := parseScope(r.HistoryBreak.Pattern + scopeSeparator + string(r.HistoryBreak.Scope))
		im.builder.Break(Break{Scope: scope, Serial: im.serials.next(time), Time: time})
	}
	return nil
}

// startTopic tells the builder of the topic that waits. The offset dropped counts if the backup does not say.
func (im *Importer) startTopic(ctx context.Context, dropped uint64) error {
	if !im.waiting {
		return nil
	}
	im.waiting = false
	if im.topic.Dropped != nil {
		dropped = *im.topic.Dropped
	}
	info := TopicInfo{Name: im.topic.Topic, Offset: im.topic.Offset, TTL: im.topic.TTL}
	if dropped > 0 {
		info.Dropped = Place{dropped, droppedSerial}
	}
	return im.builder.Topic(ctx, info)
}

// Commit ends the import.
func (im *Importer) Commit(ctx context.Context) error {
	if im.builder == nil {
		return nil
	}
	if err := im.startTopic(ctx, im.topic.Offset); err != nil {
		return err
	}
	return im.builder.Commit(ctx)
}

// timeline gives publications serials in about the order of their times, although they come topic by topic. The serials
// that they had do not serve, because topics of different partitions may now share one.
//
// It counts the publications in each period, and then gives each period a range of serials.
type timeline struct {
	shift  int              // a period is 1<<shift nanoseconds
	counts map[int64]uint64 // by period; after start, the last serial given
}

const maxPeriods = 1 << 17

func (l *timeline) count(time int64) {
	l.counts[time>>l.shift]++
	for ; len(l.counts) > maxPeriods; l.shift++ {
		longer := map[int64]uint64{}
		for period, count := range l.counts {
			longer[period>>1] += count
		}
		l.counts = longer
	}
}

// start makes the serials begin after the one given.
func (l *timeline) start(serial uint64) {
	for _, period := range slices.Sorted(maps.Keys(l.counts)) {
		l.counts[period], serial = serial, serial+l.counts[period]
	}
}

func (l *timeline) next(time int64) uint64 {
	l.counts[time>>l.shift]++
	return l.counts[time>>l.shift]
}
