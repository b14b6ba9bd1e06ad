// Package history stores the publications of topics, each topic in one order for all nodes.
//
// A topic belongs to one partition, which has a log. A node gathers its changes into a batch, and appends that as one
// record, with no condition. The record's header lists the changes, and its body has the publications.
//
// A node that uses a partition applies every header to an index in memory. That depends on nothing but the records
// before it, so all nodes give a publication the same offset. The index only says where publications are. They are read
// when somebody wants them, through a cache.
//
// Each record names its writer and its number there. One whose number is not above that writer's last is ignored, which
// makes a retry harmless and keeps a delayed record from landing after a later one.
//
// One node is the keeper. It drops what has expired or does not fit, moves the rest from the log to pages in a second
// stream, and takes the snapshots of the index that let the log be trimmed. It changes the index through the log, like
// any writer. So two keepers at once would only waste work.
package history

import (
	"context"
	"errors"
	"hash/crc32"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// Observer hears what happens to one partition. Only Run may block. Stored, Broken and Reloaded never overlap, and must
// not call the partition.
type Observer interface {
	// Run runs until the store closes, and for longer than any other method is called.
	Run(ctx context.Context)
	// Stored is told of publications in the order of their serials. It must see to it that their Finish is called.
	Stored(Appended)
	// Broken is told of a break, in the same order.
	Broken(Break)
	// Reloaded says that the partition has got to a serial, and that Stored may have skipped publications before it.
	Reloaded(id, serial uint64)
	// Serves reports whether the node has subscribers in the partition.
	Serves() bool
	// Needs returns the oldest record that the observer has yet to read, or 0.
	Needs() uint64
}

// Options configure [Open].
type Options struct {
	// Partitions is how many a new history gets. 0 leaves that to the kind of store.
	Partitions int
	// Observer returns the observer of a partition that has been loaded.
	Observer func(*Partition) Observer
	// MaxWaitingBytes bounds this node's changes that have not finished.
	MaxWaitingBytes int
	// Owner says whose a publication is.
	Owner func(data []byte) Owner
	// Evicted is told how many publications this node has dropped from a full pool.
	Evicted func(pool Pool, count int)
	// Now replaces the clock of NATS.
	Now func() time.Time
	// LogBytes, PageBytes and MergeFactor replace the usual sizes of a log, a page and a merge.
	LogBytes, PageBytes, MergeFactor int
}

// Pool is a share of the history whose topics make room for each other.
type Pool struct {
	Name     string
	MaxBytes int
}

// PoolID stands for a pool's name. Topics that no rule stores are in pool 0, which has no limit.
type PoolID uint32

// ID returns the pool's id.
func (p Pool) ID() PoolID { return PoolID(crc32.ChecksumIEEE([]byte(p.Name)) | 1) }

// Retention is what a topic keeps. It is stored with the topic, so that it holds on a node without the topic's rule.
type Retention struct {
	Size int
	TTL  time.Duration
	Pool PoolID
}

// Rules say what the history keeps.
type Rules struct {
	// Retention returns false for a topic that is not stored. Its TTL then counts only if the topic has none yet.
	Retention func(topic string) (Retention, bool)
	Pools     []Pool
	// MaxKeys is how many idempotency keys a partition remembers.
	MaxKeys int
}

// retentionOf returns the retention for a topic that has had the given one. A topic that is not stored keeps its size and
// its TTL, and leaves its pool.
func (r *Rules) retentionOf(topic string, had Retention) Retention {
	if r.Retention == nil { // before SetRules
		return had
	}
	retention, stored := r.Retention(topic)
	switch {
	case stored:
		return retention
	case had.TTL == unknownTTL:
		return Retention{Size: had.Size, TTL: retention.TTL}
	}
	return Retention{Size: had.Size, TTL: had.TTL}
}

// History is one node's handle on the history. Its methods, and those of its partitions, are safe for concurrent use.
// They do not block unless they take a context or say so.
type History struct {
	// Partitions never changes.
	Partitions []*Partition

	opts   Options
	store  *store.Store
	ctx    context.Context // ends when the store closes
	cache  *cache
	keeper *keeper
	rules  atomic.Pointer[Rules]

	waiting atomic.Int64 // bytes, of all partitions' queues

	retaining sync.Mutex
	unapplied atomic.Bool // the topics may lack the present rules
}

// Open loads the history, and keeps it until the store closes. It drops nothing from a pool before SetRules.
func Open(ctx context.Context, s *store.Store, opts Options) (*History, error) {
	all, err := openStreams(ctx, s, opts.Partitions)
	if err != nil {
		return nil, err
	}
	h := &History{opts: opts, store: s, cache: newCache()}
	h.rules.Store(new(Rules))
	for i, streams := range all {
		p, err := h.loadPartition(ctx, i, streams)
		if err != nil {
			return nil, err
		}
		h.Partitions = append(h.Partitions, p)
	}
	h.start()
	for _, p := range h.Partitions {
		_ = p.ensureID(ctx) // a full store still starts, and the keeper tries again
	}
	return h, nil
}

func (h *History) start() {
	var cancel context.CancelFunc
	h.ctx, cancel = context.WithCancel(context.Background())
	h.keeper = newKeeper(h)
	var observers, workers []func(context.Context)
	for _, p := range h.Partitions {
		p.observer = h.opts.Observer(p)
		p.readers = log.OpenHints(h.store, p.streams.Log.Kind, hintLifetime)
		observers = append(observers, p.observer.Run)
		workers = append(workers, p.attend, p.syncs.Run, p.writer.run)
	}
	h.store.Go(observers...)
	h.store.Go(workers...)
	h.store.OnClose(cancel)
	h.store.OnClose(h.drain)
	h.store.Go(h.keeper.elect, h.keeper.limit, h.keeper.compact)
}

// drain gives the changes that wait some time to finish.
func (h *History) drain() {
	const grace = 3 * time.Second
	for _, p := range h.Partitions {
		p.writer.queue.close()
	}
	timeout := time.After(grace)
	for _, p := range h.Partitions {
		select {
		case <-p.writer.stopped:
		case <-timeout:
			return
		}
	}
}

// Of returns a topic's partition.
func (h *History) Of(topic []byte) *Partition {
	return h.Partitions[PartitionOf(topic, len(h.Partitions))]
}

// PartitionOf returns the index of a topic's partition.
func PartitionOf(topic []byte, partitions int) int {
	return int(crc32.ChecksumIEEE(topic) % uint32(partitions))
}

// SetRules gives every topic its retention under the rules. If that fails, it is tried again later.
func (h *History) SetRules(ctx context.Context, rules Rules) error {
	h.rules.Store(&rules)
	h.unapplied.Store(true)
	return h.applyRules(ctx)
}

func (h *History) applyRules(ctx context.Context) error {
	h.retaining.Lock()
	defer h.retaining.Unlock()
	if !h.unapplied.Swap(false) {
		return nil
	}
	var err error
	for _, p := range h.Partitions {
		err = errors.Join(err, p.retain(ctx, h.rules.Load()))
	}
	if err != nil {
		h.unapplied.Store(true)
	}
	h.keeper.lookAtPools()
	return err
}

// Break records that publications to some topics may have gone unstored.
func (h *History) Break(ctx context.Context, scope Scope) error {
	for _, p := range h.Partitions {
		if err := p.commit(ctx, change{kind: kindBreak, topic: []byte(scope.text())}); err != nil {
			return err
		}
	}
	return nil
}

// Fence begins a term. Publications of any other that reach a log later are refused, such as those of a paused node.
func (h *History) Fence(ctx context.Context, term uint64) error {
	for _, p := range h.Partitions {
		if err := p.commit(ctx, change{kind: kindFence, offset: term}); err != nil {
			return err
		}
	}
	return nil
}

// Usage is what a history holds, as far as this node knows.
type Usage struct{ Topics, Publications, Bytes int }

// Usage returns what the history holds.
func (h *History) Usage() (u Usage) {
	for _, p := range h.Partitions {
		p.view(func(s *state) {
			u.Topics += len(s.topics)
			u.Publications += s.entries
			u.Bytes += s.bytes
		})
	}
	return u
}

// PoolBytes returns what counts towards a pool's size.
func (h *History) PoolBytes(pool PoolID) int { return h.poolUse(pool).bytes }

func (h *History) poolUse(pool PoolID) (use poolUse) {
	for _, p := range h.Partitions {
		p.view(func(s *state) {
			use.bytes += s.pools[pool].bytes
			use.empty += s.pools[pool].empty
		})
	}
	return use
}

// HeldBy returns the bytes that an owner would still have in a pool if the named topic made room for one more publication.
func (h *History) HeldBy(owner Owner, pool PoolID, name []byte) (held int) {
	for _, p := range h.Partitions {
		p.view(func(s *state) {
			held += s.held[holder{pool, owner}]
			t := s.topics[string(name)]
			if t != nil && len(t.extents) > 0 && t.last-t.floor >= uint64(t.Size) && t.extents[0].owner == owner {
				held -= t.extents[0].cost(0)/int(t.extents[0].span) + t.cost()
			}
		})
	}
	return held
}
