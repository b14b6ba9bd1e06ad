package log

import (
	"context"
	"errors"
	"sync"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// kinds lists every stream that a deployment can have. [Open] takes no other.
var kinds = []string{store.MetaKind, "document", "snapshots", "queues", "subscribers", "history", "history_snapshots", "revocations", "revocations_copy"}

// States makes one attempt to get the state of each stream that exists, by kind, whether or not this node has opened it.
func States(ctx context.Context, s *store.Store) (map[string]jetstream.StreamState, error) {
	replies, errs := make([]*store.StreamInfo, len(kinds)), make([]error, len(kinds))
	var asking sync.WaitGroup
	for i, kind := range kinds {
		asking.Go(func() { replies[i], errs[i] = newStream(s, kind).callAPI(ctx, "INFO", nil) })
	}
	asking.Wait()
	states := map[string]jetstream.StreamState{}
	for i, kind := range kinds {
		switch {
		case errs[i] == nil:
			states[kind] = replies[i].State
		case !errors.Is(errs[i], jetstream.ErrStreamNotFound):
			return nil, errs[i]
		}
	}
	return states, nil
}
