package node

import (
	"context"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/history/format1"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/migrate"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
)

// storeTimeout bounds one call on the store that nothing else bounds.
const storeTimeout = 30 * time.Second

// storage is an open store and its meta stream.
type storage struct {
	*store.Store
	meta *meta.Meta
}

// StoreOptions describes the store, for a node, a backup or a restore.
func StoreOptions(c config.Config) store.Options {
	return store.Options{
		URL: c.NATS.URL, Secure: natsSecurity(c.NATS), Prefix: c.NATS.Prefix, Domain: c.NATS.Domain,
		DataDir: c.DataDir, Fsync: c.Fsync, MaxBytes: int64(c.Limits.StoreBytes), Logger: c.Logger,
	}
}

// HistoryLayout says how a migration or a restore builds a history.
func HistoryLayout(c config.Config) stored.Options {
	return stored.Options{Partitions: c.History.Partitions, Owner: history.OwnerOf}
}

func (n *Node) needsStore() bool {
	c := &n.cfg
	return c.NATS.URL != "" || c.Serves(protocolPolling) || c.Serves(protocolIcepeak) || c.Serves(protocolSeed) ||
		n.Hub.Rules().AnyStored() || n.hasOldHistory()
}

// hasOldHistory reports whether an earlier run has left a history. That must expire, and learn that it has lapsed.
func (n *Node) hasOldHistory() bool {
	has := func(kind string) bool {
		return store.HasStream(n.cfg.DataDir, store.StreamName(n.cfg.NATS.Prefix, kind))
	}
	return has(log.HistoryKinds(0).Log) || has(format1.LogKind)
}

// startStore opens the store, takes the node's peer ids from it, and loads its history.
func (n *Node) startStore(ctx context.Context) (err error) {
	n.storage, err = n.openStorage(ctx)
	if err != nil {
		return err
	}
	n.onStop(n.storage.Close)
	allocateID := func() (uint64, error) {
		ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
		defer cancel()
		return n.storage.meta.AllocateID(ctx)
	}
	first, err := allocateID()
	if err != nil {
		return err
	}
	n.id = first
	n.Hub.IDs.Use(first, allocateID)
	if n.cluster != nil {
		n.cluster.SetID(first)
	}
	return n.history.Start(ctx, n.storage.Store)
}

// openStorage opens the embedded or the external store.
func (n *Node) openStorage(ctx context.Context) (*storage, error) {
	options := StoreOptions(n.cfg)
	options.Observer = n.monitor
	s, err := store.Open(options)
	if err != nil {
		return nil, err
	}
	if err := s.ServeBackups(); err != nil {
		n.log.Warn("a backup of this store will need the gateway stopped", "error", err)
	}
	n.measured.Do(func() { n.monitor.Measure(s, n.cfg.Seed.MaxQueues) })
	m, err := meta.Open(ctx, s) // makes it a store that can be backed up, and refuses one that is half restored
	if err == nil {
		err = migrate.Run(ctx, s, m, HistoryLayout(n.cfg))
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return &storage{s, m}, nil
}

// storeSummary says where the store is, without any password.
func (n *Node) storeSummary() string {
	switch s := n.storage; {
	case s == nil:
		return "none"
	case s.Shared():
		return "nats:" + s.NATS().ConnectedAddr()
	}
	return "embedded:" + n.cfg.DataDir
}
