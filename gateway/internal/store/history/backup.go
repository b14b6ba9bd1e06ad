package history

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// openToRead returns the store's history for reading alone, and creates no stream. It has every change that was
// acknowledged before the call.
func openToRead(ctx context.Context, s *store.Store) (*History, error) {
	h := &History{store: s, ctx: ctx, cache: newCache()}
	if exists, err := Exists(ctx, s); err != nil || !exists {
		return h, err
	}
	all, err := openStreams(ctx, s, 0)
	if err != nil {
		return nil, err
	}
	for i, streams := range all {
		p := &Partition{Index: i, history: h, streams: streams}
		if err := p.loadToRead(ctx); err != nil {
			return nil, err
		}
		h.Partitions = append(h.Partitions, p)
	}
	return h, nil
}

func (p *Partition) loadToRead(ctx context.Context) error {
	stream, err := p.streams.Log.CurrentState(ctx)
	if err != nil {
		return err
	}
	s, err := load(ctx, p.history.store, p.streams.Snapshots, stream.LastSeq)
	if err == nil {
		p.state = s
	}
	return err
}

// Export passes on each topic and then its publications.
func Export(ctx context.Context, s *store.Store, topic func(backup.HistoryTopic) error, publication func(backup.Publication) error) error {
	h, err := openToRead(ctx, s)
	if err != nil {
		return err
	}
	for _, p := range h.Partitions {
		for _, name := range slices.Sorted(maps.Keys(p.state.topics)) {
			if err := p.export(name, topic, publication); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *Partition) export(name string, topic func(backup.HistoryTopic) error, publication func(backup.Publication) error) error {
	run, err := p.After(name, Place{}, true)
	if err != nil {
		return err
	}
	newest := run.Newest.Offset
	if err := topic(backup.HistoryTopic{Topic: name, Offset: newest}); err != nil {
		return err
	}
	for len(run.Entries) > 0 {
		for _, e := range run.Entries {
			if e.Offset > newest {
				return nil
			}
			err := publication(backup.Publication{Topic: name, Offset: e.Offset, Serial: e.Serial, Time: time.Unix(0, e.Time).UTC(), Body: e.Data})
			if err != nil {
				return err
			}
		}
		after := run.Entries[len(run.Entries)-1].place()
		run, err = p.After(name, after, true)
		if err != nil {
			return err
		}
		if p.LastLost(&run.Topic) > after.Offset {
			return fmt.Errorf("%w: a topic's history has lost publications", store.ErrDamaged)
		}
	}
	return nil
}

// IsEmpty reports whether no topic has ever been written.
func IsEmpty(ctx context.Context, s *store.Store) (bool, error) {
	h, err := openToRead(ctx, s)
	return err == nil && h.Usage().Topics == 0, err
}

// Importer builds a history from what Export passed on. The zero Importer is empty.
//
// Offsets are kept, but the history gets a new id. The exporting store may have gone on after the export, and so may
// have given the following offsets to other publications.
type Importer struct {
	topics []importedTopic
}

type importedTopic struct {
	backup.HistoryTopic
	entries []Entry
}

// Topic starts a topic.
func (im *Importer) Topic(t backup.HistoryTopic) error {
	im.topics = append(im.topics, importedTopic{HistoryTopic: t})
	return nil
}

// Publication adds the next publication of the current topic, and keeps its Body.
func (im *Importer) Publication(p backup.Publication) error {
	n := len(im.topics)
	if n == 0 || im.topics[n-1].Topic != p.Topic {
		return errors.New("a publication does not follow its topic")
	}
	im.topics[n-1].entries = append(im.topics[n-1].entries, Entry{Offset: p.Offset, Serial: p.Serial, Time: p.Time.UnixNano(), Data: p.Body})
	return nil
}

// Commit stores the history in s. No gateway may be running on s. It can be repeated after a failure.
func (im *Importer) Commit(ctx context.Context, s *store.Store) error {
	if len(im.topics) == 0 {
		return nil
	}
	b, err := NewBuilder(ctx, s, Options{}, Origin{})
	if err != nil {
		return err
	}
	for _, t := range im.topics {
		// Serial 1 stands for the publications that the backup no longer has.
		info := TopicInfo{Name: t.Topic, Offset: t.Offset, Dropped: Place{Offset: t.Offset, Serial: 1}}
		if len(t.entries) > 0 {
			info.Dropped = Place{Offset: t.entries[0].Offset - 1}
		}
		if err := b.Topic(ctx, info); err != nil {
			return err
		}
		for _, e := range t.entries {
			if err := b.Add(ctx, e); err != nil {
				return err
			}
		}
	}
	return b.Commit(ctx)
}
