package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// Origin is what a history that is built continues. The zero Origin gives it a new id.
type Origin struct {
	ID, Serial       uint64
	Epoch, Forgotten uint64
	ForgottenIn      map[Group]uint64
}

// TopicInfo is a topic apart from its publications.
type TopicInfo struct {
	Name string
	// Offset is that of the newest publication, kept or not.
	Offset uint64
	// Dropped is the newest publication that has been dropped. Any later offset that is not added counts as removed.
	Dropped          Place
	Epoch, Forgotten uint64
	// TTL holds until a rule gives another. With 0, nothing expires before a node has applied its rules.
	TTL time.Duration
}

const unknownTTL time.Duration = math.MaxInt64

// Builder makes a history in a store on which no gateway uses one. Its memory is that of the index.
type Builder struct {
	partitions []*building
	now        int64 // by the store's clock
	current    *building
	topic      *topic
	newest     Entry
	made       []*extent
	extents    map[*topic][]*extent // which know their pages at the end
}

type building struct {
	streams
	state  *state
	writer *pageWriter
}

// NewBuilder discards what an earlier one has left. Only Partitions, Owner and PageBytes of opts count.
//
// confirm must fail if a later Builder has begun. One that is overtaken after that harms nothing: it removes only what it
// saw before, its index replaces no other, and its pages become garbage.
func NewBuilder(ctx context.Context, s *store.Store, opts Options, origin Origin, confirm func(context.Context) error) (*Builder, error) {
	all, err := openStreams(ctx, s, opts.Partitions)
	if err != nil {
		return nil, err
	}
	if opts.Owner == nil {
		opts.Owner = func([]byte) Owner { return 0 }
	}
	b := &Builder{extents: map[*topic][]*extent{}, now: all[0].Log.Now().UnixNano()}
	for _, streams := range all {
		state := newState()
		state.id, state.serial, state.epoch, state.forgotten = origin.ID, origin.Serial, origin.Epoch, origin.Forgotten
		maps.Copy(state.forgottenIn, origin.ForgottenIn)
		if _, err := discard(ctx, s, streams.Parts, confirm); err != nil {
			return nil, err
		}
		state.accounted, err = discard(ctx, s, streams.pages, confirm)
		if err != nil {
			return nil, err
		}
		writer := newPageWriter(streams.pages, s.MaxPayload(), &opts)
		writer.reserved = true // a full store of format 1 has kept room for one copy of its history
		b.partitions = append(b.partitions, &building{streams, state, writer})
	}
	return b, nil
}

// discard empties a stream, and returns its last sequence.
func discard(ctx context.Context, s *store.Store, stream *log.Stream, confirm func(context.Context) error) (uint64, error) {
	state, err := stream.CurrentState(ctx)
	if err != nil || state.Msgs == 0 {
		return state.LastSeq, err
	}
	if err := confirm(ctx); err != nil {
		return 0, err
	}
	return state.LastSeq, s.Retry(ctx, func(ctx context.Context) error { return stream.Purge(ctx, log.Everything, state.LastSeq+1) })
}

// Topic starts a topic.
func (b *Builder) Topic(ctx context.Context, info TopicInfo) error {
	if err := b.endTopic(ctx); err != nil {
		return err
	}
	b.current = b.partitions[PartitionOf([]byte(info.Name), len(b.partitions))]
	if b.current.state.topics[info.Name] != nil {
		return errors.New("a topic has two histories")
	}
	b.topic = &topic{
		name: info.Name, Retention: Retention{Size: math.MaxInt, TTL: cmp.Or(info.TTL, unknownTTL)},
		last: info.Offset, serial: info.Dropped.Serial, floor: info.Dropped.Offset, dropped: info.Dropped.Serial,
		epoch: info.Epoch, forgotten: info.Forgotten,
	}
	b.newest = Entry{Offset: info.Dropped.Offset}
	return nil
}

// Add adds the topic's next publication, and keeps nothing of it.
func (b *Builder) Add(ctx context.Context, e Entry) (err error) {
	e.Time = min(e.Time, b.now) // it may come from a node's clock, and later publications must not be older
	if err := b.advance(e); err != nil {
		return err
	}
	b.made, err = b.current.writer.add(ctx, b.made, e)
	return err
}

func (b *Builder) advance(e Entry) error {
	if b.topic == nil || e.Offset <= b.newest.Offset || e.Offset > b.topic.last || e.Serial <= b.newest.Serial || e.Time < b.newest.Time {
		return fmt.Errorf("the publication with offset %d is out of order", e.Offset)
	}
	b.newest = e
	return nil
}

// Gap adds the topic's next publications, up to a place, as lost.
func (b *Builder) Gap(ctx context.Context, to Place) (err error) {
	lost := &extent{last: to.Offset, serial: to.Serial, time: b.newest.Time, span: uint32(min(to.Offset-b.newest.Offset, maxSpan)), level: nowhere}
	if err := b.advance(Entry{Offset: to.Offset, Serial: to.Serial, Time: lost.time}); err != nil {
		return err
	}
	b.made, err = b.current.writer.cut(ctx, b.made)
	b.made = append(b.made, lost)
	return err
}

// Break adds a break to every partition. The oldest comes first.
func (b *Builder) Break(added Break) {
	for _, p := range b.partitions {
		s, newest := p.state, max(p.state.serial, added.Serial)
		s.addBreak(added.Scope)
		s.breaks[len(s.breaks)-1], s.serial = added, newest
	}
}

func (b *Builder) endTopic(ctx context.Context) (err error) {
	t := b.topic
	if t == nil {
		return nil
	}
	s := b.current.state
	t.serial = max(t.serial, b.newest.Serial, 1) // with 0, forgetting the topic would leave its positions valid
	s.serial, s.topics[t.name] = max(s.serial, t.serial), t
	s.link(t)
	b.extents[t], err = b.current.writer.cut(ctx, b.made)
	b.topic, b.made = nil, nil
	return err
}

// Key has every partition remember a key whose topic is not known. The oldest comes first.
func (b *Builder) Key(k KeyRecord) {
	for _, p := range b.partitions {
		p.state.remember(&k)
	}
}

// Commit stores the index of each partition. The history is whole only when it has returned nil.
func (b *Builder) Commit(ctx context.Context) error {
	if err := b.endTopic(ctx); err != nil {
		return err
	}
	for _, p := range b.partitions {
		if err := p.writer.flush(ctx); err != nil {
			return err
		}
		for _, t := range p.state.topics {
			t.extents = values(b.extents[t])
			p.state.countExtents(t, t.extents, 1)
		}
		if err := p.commit(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (p *building) commit(ctx context.Context) error {
	pages, err := p.pages.CurrentState(ctx)
	if err != nil {
		return err
	}
	p.state.account(pages.LastSeq)
	records, err := p.Log.CurrentState(ctx)
	if err != nil {
		return err
	}
	_, err = p.Write(ctx, log.Snapshot{}, records.LastSeq, p.state.image())
	return err
}
