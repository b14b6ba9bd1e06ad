package gateway

import (
	"context"
	"slices"
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/revocations"
)

// revokedUsers opens the list of revocations. A gateway whose protocols store
// nothing leaves the disk alone until its first revocation.
type revokedUsers struct {
	gateway   *Gateway
	maxUsers  *limit.Limit // nil when authorisation is off
	onRevoked func(user string)

	mu         sync.Mutex
	list       *revocations.List
	closeStore func() // of a store opened for the list alone
}

func (g *Gateway) newRevocations() *revokedUsers {
	r := &revokedUsers{gateway: g}
	if g.verifier != nil {
		r.maxUsers = g.server.Limits.Define("max-revocations", g.cfg.Auth.withDefaults().MaxRevocations,
			"%d users are revoked already; lift some, or give them a ttl")
	}
	return r
}

// start opens the list if the gateway has a store, or if an earlier run has left revocations in the data directory.
func (r *revokedUsers) start(ctx context.Context) error {
	cfg := &r.gateway.cfg
	stored := func(stream string) bool { return store.HasStream(cfg.DataDir, stream) }
	_, err := r.get(ctx, r.gateway.store != nil || slices.ContainsFunc(revocations.StreamNames(cfg.NATS.Prefix), stored))
	return err
}

// get returns the list. If that is not open yet, get opens it when create is set, and otherwise returns nil.
func (r *revokedUsers) get(ctx context.Context, create bool) (_ *revocations.List, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.list != nil || !create {
		return r.list, nil
	}
	g, closeStore := r.gateway, func() {}
	s := g.store
	if s == nil {
		s, closeStore, err = g.openStore()
		if err != nil {
			return nil, err
		}
		_, err = meta.Open(ctx, s) // makes it a store that can be backed up, and refuses one that is half restored
	}
	if err == nil {
		r.list, err = revocations.Open(ctx, s, r.maxUsers, r.onRevoked)
	}
	if err != nil {
		closeStore()
		return nil, err
	}
	r.closeStore = closeStore
	g.verifier.UseRevocations(r.list)
	g.server.Metrics.GaugeFunc("revocations", "Users whose earlier tokens are refused.", r.list.Count)
	return r.list, nil
}

func (r *revokedUsers) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.list != nil {
		r.list.Close()
		r.closeStore()
	}
}
