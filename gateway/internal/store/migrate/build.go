package migrate

import (
	"context"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/history/format1"
)

// build writes old to the new streams. Every partition continues its id and serials, so an event id holds in each.
func (m *migration) build(ctx context.Context, t *turn, old *format1.History, now time.Time) error {
	origin := history.Origin{ID: old.ID, Serial: old.Serial, Epoch: old.Epoch, Forgotten: old.Forgotten, ForgottenIn: map[history.Group]uint64{}}
	for group, serial := range old.ForgottenIn {
		origin.ForgottenIn[history.Group(group)] = serial
	}
	b, err := history.NewBuilder(ctx, m.store, m.history, origin, t.confirm)
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(old.Topics)) {
		if err := addTopic(ctx, b, old.Topics[name], old.TTL); err != nil {
			return err
		}
	}
	addKeys(b, old)
	if old.Damage != nil {
		m.store.Logger.Error("the store has lost history; every topic's epoch has changed", "error", old.Damage)
		b.Break(history.Break{Scope: history.Scope{Pattern: "*"}, Serial: old.Serial + 1, Time: now.UnixNano()})
	}
	return b.Commit(ctx)
}

func addTopic(ctx context.Context, b *history.Builder, t *format1.Topic, ttl time.Duration) error {
	err := b.Topic(ctx, history.TopicInfo{
		Name: t.Name, Offset: t.Offset, Dropped: history.Place{Offset: t.Offset - uint64(len(t.Entries)), Serial: t.Dropped},
		Epoch: t.Epoch, Forgotten: t.Forgotten, TTL: ttl,
	})
	for i := 0; i < len(t.Entries) && err == nil; i++ {
		err = b.Add(ctx, history.Entry(t.Entries[i]))
	}
	return err
}

// addKeys has to find each key's serial, for the event id in the answer to a repeated call. A key does not name its
// topic. Among publications that fit, it takes the earliest, from which a stream misses nothing.
func addKeys(b *history.Builder, old *format1.History) {
	type stamp struct {
		offset uint64
		time   int64
	}
	serials := map[stamp]uint64{}
	for _, k := range old.Keys {
		serials[stamp{k.Offset, k.Time}] = 0
	}
	for _, t := range old.Topics {
		for _, e := range t.Entries {
			if serial, keyed := serials[stamp{e.Offset, e.Time}]; keyed && (serial == 0 || e.Serial < serial) {
				serials[stamp{e.Offset, e.Time}] = e.Serial
			}
		}
	}
	for _, k := range old.Keys {
		b.Key(history.KeyRecord{
			Key: k.Key, Checksum: k.Checksum, Epoch: k.Epoch, Place: history.Place{Offset: k.Offset, Serial: serials[stamp{k.Offset, k.Time}]},
			Expires: k.Time + min(int64(max(old.TTL, format1.MinKeyLifetime)), math.MaxInt64-k.Time),
		})
	}
}

// discard gives back the room that build has taken.
func (m *migration) discard(ctx context.Context, t *turn) error {
	_, err := history.NewBuilder(ctx, m.store, m.history, history.Origin{}, t.confirm)
	return err
}
