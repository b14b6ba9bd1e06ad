package history

import (
	"context"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// streams is those of one partition.
type streams struct {
	log.Snapshots
	pages *log.Stream
}

// partitionsKey is where the first log's metadata has the number of partitions.
const partitionsKey = "signalbox.partitions"

// Exists reports whether the store has a history.
func Exists(ctx context.Context, s *store.Store) (bool, error) {
	return log.MayExist(ctx, s, log.HistoryKinds(0).Log)
}

// openStreams opens the streams of all partitions. A history that exists keeps its number of them.
func openStreams(ctx context.Context, s *store.Store, partitions int) (all []streams, err error) {
	const sharedPartitions = 3
	switch {
	case partitions > 0:
	case s.Shared():
		partitions = sharedPartitions
	default:
		partitions = 1
	}
	for i := 0; i < partitions; i++ {
		var opened streams
		opened, err = openPartition(ctx, s, log.HistoryKinds(i), partitions)
		if err != nil {
			return nil, err
		}
		opened.Log.Spread(ctx, i)
		all = append(all, opened)
		partitions, _ = strconv.Atoi(all[0].Log.Config.Metadata[partitionsKey]) // checked below
		if partitions < 1 || partitions > log.MaxPartitions {
			return nil, fmt.Errorf("%w: stream %s has no valid number of partitions", store.ErrDamaged, all[0].Log.Name)
		}
	}
	return all, nil
}

func openPartition(ctx context.Context, s *store.Store, kinds log.PartitionKinds, partitions int) (opened streams, err error) {
	config := log.WithSmallBlocks(log.Announcing(s, kinds.Log))
	config.RePublish.HeadersOnly = true
	config.Metadata = map[string]string{partitionsKey: strconv.Itoa(partitions)}
	opened.Log, err = log.Open(ctx, s, kinds.Log, config)
	if err != nil {
		return opened, err
	}
	opened.Parts, err = log.Open(ctx, s, kinds.Snapshots, jetstream.StreamConfig{})
	if err != nil {
		return opened, err
	}
	opened.pages, err = log.Open(ctx, s, kinds.Pages, log.WithSmallBlocks(jetstream.StreamConfig{}))
	return opened, err
}
