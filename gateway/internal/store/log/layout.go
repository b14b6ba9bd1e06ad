package log

import (
	"context"
	"encoding/json"
	"math"
	"slices"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// SmallBlock is the size of JetStream's smallest block. A message that does not fit in one starts the next.
const SmallBlock = 32_000

// WithSmallBlocks returns config for a stream whose large messages each have a file of their own.
//
// To read or delete one message, JetStream loads its whole block, which is usually 8 MB, and puts no bound on the memory
// that such blocks take. A deleted message also stays on the disk for as long as its block does.
//
// The size of a block has no setting. JetStream derives it from MaxMsgs × (MaxMsgSize + 290) in 64 bits, which for these
// two limits is 0. Neither can be reached. A server that computes it otherwise only uses larger blocks.
func WithSmallBlocks(config jetstream.StreamConfig) jetstream.StreamConfig {
	config.MaxMsgs, config.MaxMsgSize = 1<<62, math.MaxInt32-1
	return config
}

// Spread gives a stream that has never been written to the nth of its servers to lead, since NATS picks one at random.
// A failure only leaves the leader where it is.
func (st *Stream) Spread(ctx context.Context, n int) {
	if !st.replicated.Load() || st.store.ReadOnly {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, store.AttemptTimeout)
	defer cancel()
	info, err := st.describe(ctx, "INFO", nil)
	if err != nil || info.Cluster == nil || info.State.LastSeq > 0 {
		return
	}
	servers := []string{info.Cluster.Leader}
	for _, replica := range info.Cluster.Replicas {
		if !replica.Offline {
			servers = append(servers, replica.Name)
		}
	}
	slices.Sort(servers)
	wanted := servers[n%len(servers)]
	if wanted == info.Cluster.Leader {
		return
	}
	request, _ := json.Marshal(map[string]map[string]string{"placement": {"preferred": wanted}}) // it holds only text
	if err := st.store.Call(ctx, "STREAM.LEADER.STEPDOWN."+st.Name, request, new(store.Reply)); err != nil {
		st.store.Logger.Warn("cannot choose a stream's leader", "stream", st.Name, "server", wanted, "error", err)
	}
}
