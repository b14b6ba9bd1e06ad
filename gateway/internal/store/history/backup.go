package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// loadExisting returns the store's history, and creates no stream.
func loadExisting(ctx context.Context, s *store.Store) (*state, error) {
	if exists, err := log.Exists(ctx, s, logKind); err != nil || !exists {
		return newState(), err
	}
	streams, err := openStreams(ctx, s)
	if err != nil {
		return nil, err
	}
	stream, err := streams.Log.CurrentState(ctx)
	if err != nil {
		return nil, err
	}
	return load(ctx, s, streams, stream.LastSeq)
}

// Export passes on each topic and then its publications. It has every change that was acknowledged before the call.
func Export(ctx context.Context, s *store.Store, topic func(backup.HistoryTopic) error, publication func(backup.Publication) error) error {
	history, err := loadExisting(ctx, s)
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(history.topics)) {
		t := history.topics[name]
		if err := topic(backup.HistoryTopic{Topic: name, Offset: t.last}); err != nil {
			return err
		}
		for _, e := range t.entries {
			err := publication(backup.Publication{Topic: name, Offset: e.Offset, Serial: e.Serial, Time: time.Unix(0, e.Time).UTC(), Body: e.Data})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// IsEmpty reports whether no topic has ever been written.
func IsEmpty(ctx context.Context, s *store.Store) (bool, error) {
	history, err := loadExisting(ctx, s)
	return err == nil && len(history.topics) == 0, err
}

// Importer builds a history from what Export passed on. The zero Importer is empty.
//
// Offsets are kept, but the history gets a new id. The exporting store may have gone on after the export, and so may
// have given the following offsets to other publications.
type Importer struct {
	state   *state
	current *topic
}

// Topic starts a topic.
func (im *Importer) Topic(t backup.HistoryTopic) error {
	if im.state == nil {
		im.state = newState()
	}
	if im.state.topics[t.Topic] != nil {
		return errors.New("a topic has two histories")
	}
	if err := im.checkCurrent(); err != nil {
		return err
	}
	// Serial 1 stands for the publications that the backup no longer has. With dropped at 0, forgetting the topic would
	// not invalidate its old positions.
	im.current = &topic{name: t.Topic, last: t.Offset, dropped: 1}
	im.state.serial = max(im.state.serial, 1)
	im.state.add(im.current)
	return nil
}

// Publication adds the next publication of the current topic, and keeps its Body.
func (im *Importer) Publication(p backup.Publication) error {
	t := im.current
	if t == nil || t.name != p.Topic {
		return errors.New("a publication does not follow its topic")
	}
	e := Entry{Offset: p.Offset, Serial: p.Serial, Time: p.Time.UnixNano(), Data: p.Body}
	inOrder := e.Offset > 0 && e.Offset <= t.last && e.Serial > 0 && e.Serial < 1<<62
	if n := len(t.entries); n > 0 {
		before := t.entries[n-1]
		inOrder = inOrder && e.Offset == before.Offset+1 && e.Serial > before.Serial && e.Time >= before.Time
	}
	if !inOrder {
		return fmt.Errorf("the publication with offset %d is out of order", p.Offset)
	}
	im.state.push(t, e)
	im.state.serial = max(im.state.serial, e.Serial)
	return nil
}

func (im *Importer) checkCurrent() error {
	if t := im.current; t != nil && len(t.entries) > 0 && t.entries[len(t.entries)-1].Offset != t.last {
		return fmt.Errorf("a topic lacks its publications up to offset %d", t.last)
	}
	return nil
}

// Commit stores the history in s, as a snapshot. No gateway may be running on s. It can be repeated after a failure.
func (im *Importer) Commit(ctx context.Context, s *store.Store) error {
	if err := im.checkCurrent(); err != nil || im.state == nil {
		return err
	}
	streams, err := openStreams(ctx, s)
	if err != nil {
		return err
	}
	stream, err := streams.Log.CurrentState(ctx)
	previous, latestErr := streams.Latest(ctx)
	err = cmp.Or(err, latestErr)
	if err == nil {
		_, err = streams.Write(ctx, previous, stream.LastSeq, im.state.image())
	}
	return err
}
