package history

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	mathrand "math/rand/v2"
	"sort"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	keepInterval = time.Second
	// hintLifetime is how long a node that has gone quiet still counts as the keeper, or as a reader of the log.
	hintLifetime = 3 * time.Second
	// writerLifetime is how long a node counts as a writer after its last publication.
	writerLifetime = 10 * time.Second
)

// keeper does the history's housekeeping, if this node is the one to.
//
// Each candidate tells the others its rank, and the highest acts. A node that writes outranks one that does not, since
// it follows the logs anyway.
type keeper struct {
	*History
	name    string
	hints   *log.Hints
	elected atomic.Bool
	wrote   atomic.Int64 // Unix nanoseconds, by this node's clock

	electNow, limitNow, compactNow chan struct{}
	compactions                    []compaction // by partition
}

func newKeeper(h *History) *keeper {
	k := &keeper{
		History: h, name: rand.Text(), hints: log.OpenHints(h.store, "keeper", hintLifetime),
		electNow: make(chan struct{}, 1), limitNow: make(chan struct{}, 1), compactNow: make(chan struct{}, 1),
		compactions: make([]compaction, len(h.Partitions)),
	}
	k.elected.Store(!h.store.Shared())
	return k
}

// noteWrite has a node that publishes follow all partitions, since a user's share and an event id cover them all.
func (k *keeper) noteWrite() {
	for _, p := range k.Partitions {
		p.Use()
	}
	now := time.Now().UnixNano()
	if now-k.wrote.Swap(now) > int64(writerLifetime) {
		wait.Wake(k.electNow)
	}
}

func (k *keeper) elect(ctx context.Context) {
	if !k.store.Shared() {
		return
	}
	lot := uint64(mathrand.Uint32())
	ticker := time.Tick(keepInterval)
	for started := time.Now(); ; {
		claim := true
		select {
		case <-ctx.Done():
			return
		case <-k.hints.Changed:
			claim = false
		case <-k.electNow:
		case <-ticker:
		}
		writes := time.Now().UnixNano()-k.wrote.Load() < int64(writerLifetime)
		rank := 1<<32 | lot
		if writes {
			rank = 2<<32 | lot
		}
		// A node that has just started has yet to hear of the keeper.
		highest := rank > k.hints.Highest(k.name) && (writes || time.Since(started) > hintLifetime)
		k.elected.Store(highest)
		if highest && claim {
			k.hints.Send(k.name, rank)
			for _, p := range k.Partitions {
				p.rouse(false)
			}
		}
	}
}

// note is told of each record that has been applied. The caller holds p.applying.
func (k *keeper) note(p *Partition, s *state) {
	if !k.elected.Load() {
		return
	}
	for _, pool := range k.rules.Load().Pools {
		if s.pools[pool.ID()].bytes*len(k.Partitions) > pool.MaxBytes { // if it is full, that holds of some partition
			k.lookAtPools()
			break
		}
	}
	if k.compactions[p.Index].logIsLong(k.History, s) {
		wait.Wake(k.compactNow)
	}
}

func (k *keeper) lookAtPools() { wait.Wake(k.limitNow) }

// catchUp keeps a node that has just been elected from acting on an old index.
func (k *keeper) catchUp(ctx context.Context) (err error) {
	for _, p := range k.Partitions {
		err = cmp.Or(err, p.follow(ctx))
	}
	return err
}

// every calls work after each interval and each signal.
func (k *keeper) every(ctx context.Context, signal <-chan struct{}, what string, work func(context.Context) error) {
	const retryDelay = 2 * time.Second
	failing := false
	for ticker := time.Tick(keepInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-signal:
		case <-ticker:
		}
		err := work(ctx)
		if err != nil && !failing && ctx.Err() == nil && !errors.Is(err, errTurnOver) && !errors.Is(err, store.ErrConflict) {
			k.store.Logger.Warn("cannot "+what, "error", err)
		}
		failing = err != nil
		if failing {
			wait.Sleep(ctx, retryDelay)
		}
	}
}

// limit drops what has expired, and what does not fit in its pool.
func (k *keeper) limit(ctx context.Context) {
	// A search of all topics pauses for this long for each, so that searches take little of the node's time.
	const expiryPause, poolPause = 50 * time.Microsecond, time.Microsecond
	var expired time.Time
	k.every(ctx, k.limitNow, "drop publications from the history", func(ctx context.Context) error {
		if err := k.applyRules(ctx); err != nil || !k.elected.Load() {
			return err
		}
		if err := k.catchUp(ctx); err != nil {
			return err
		}
		topics := time.Duration(k.Usage().Topics)
		var err error
		if time.Since(expired) >= max(keepInterval/2, topics*expiryPause) {
			expired = time.Now()
			k.cache.items.DeleteExpired()
			for _, p := range k.Partitions {
				err = cmp.Or(err, p.expire(ctx))
			}
		}
		for _, pool := range append([]Pool{{}}, k.rules.Load().Pools...) {
			searched, failure := k.fit(ctx, pool)
			err = cmp.Or(err, failure)
			if searched {
				wait.Sleep(ctx, topics*poolPause)
			}
		}
		return err
	})
}

// expire drops the extents in which all has expired. Readers pass over the rest of what has.
func (p *Partition) expire(ctx context.Context) error {
	if err := p.ensureID(ctx); err != nil {
		return err
	}
	now := p.now()
	var changes []change
	var partly bool
	p.survey(func(s *state) {
		for _, t := range s.topics {
			cutoff := t.cutoff(now)
			count := sort.Search(len(t.extents), func(i int) bool { return t.extents[i].time > cutoff })
			if count > 0 {
				changes = append(changes, t.change(kindDrop, t.extents[count-1].last))
			}
			partly = partly || count < len(t.extents) && t.extents[count].oldest() <= cutoff
		}
	})
	p.holdsExpired.Store(partly)
	return p.commit(ctx, changes...)
}

func (t *topic) change(kind kind, offset uint64) change {
	return change{kind: kind, topic: []byte(t.name), epoch: t.epoch, offset: offset}
}
