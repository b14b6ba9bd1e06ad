package node

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/revocations"
)

// revokedUsers opens the list of revocations. A gateway whose protocols store
// nothing leaves the disk alone until its first revocation.
type revokedUsers struct {
	node     *Node
	maxUsers *limit.Limit // nil when authorisation is off

	mu   sync.Mutex
	list *revocations.List
	own  *storage // opened for the list alone, or nil
}

// start opens the list if the node has a store, or if an earlier run has left revocations in the data directory.
func (r *revokedUsers) start(ctx context.Context) error {
	cfg := &r.node.cfg
	stored := func(stream string) bool { return store.HasStream(cfg.DataDir, stream) }
	_, err := r.get(ctx, r.node.storage != nil || slices.ContainsFunc(revocations.StreamNames(cfg.NATS.Prefix), stored))
	return err
}

// get returns the list. If that is not open yet, get opens it when create is set, and otherwise returns nil.
func (r *revokedUsers) get(ctx context.Context, create bool) (_ *revocations.List, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.list != nil || !create {
		return r.list, nil
	}
	if r.node.storage == nil {
		r.own, err = r.node.openStorage(ctx)
		if err != nil {
			return nil, err
		}
	}
	list, err := revocations.Open(ctx, cmp.Or(r.node.storage, r.own).Store, r.maxUsers, r.node.users.Evict)
	if err != nil {
		r.closeOwn()
		return nil, err
	}
	r.list = list
	r.node.verifier.UseRevocations(list.RevokedUntil)
	r.node.Server.Metrics.GaugeFunc("revocations", "Users whose earlier tokens are refused.", list.Count)
	return list, nil
}

func (r *revokedUsers) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closeOwn()
}

func (r *revokedUsers) closeOwn() {
	if r.own != nil {
		r.own.Close()
		r.own = nil
	}
}
