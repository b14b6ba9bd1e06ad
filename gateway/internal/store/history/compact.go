package history

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// A log is compacted when it has grown by as much as its partition holds, within these bounds, and by twice the index.
	// Publications that are soon dropped then never reach a page.
	minLogBytes, maxLogBytes = 2 << 20, 16 << 20
	// It is also compacted at maxLogExtents, since small publications to many topics lengthen the index faster than the log.
	maxLogExtents = 128 << 10
	// In a full store, fullSlack bytes are worth freeing.
	fullSlack = 32 << 10

	// What has been dropped leaves the store after a time that follows the partition's size, within these bounds.
	minErase, maxErase  = 10 * time.Second, 45 * time.Minute
	eraseBytesPerSecond = 64 << 10

	// A topic's extents of one tier are merged once they are mergeFactor. Since they share their pages with others, that
	// waits until it goes for a quarter of the tier.
	mergeFactor, mergeShare = 16, 4
	// mergeBytes is how much one compaction merges or cleans, so that the log does not wait long for the next.
	mergeBytes = 64 << 20

	// trimDelay lets other nodes read the log's end before it goes, which spares them loading the snapshot.
	trimDelay = 2 * time.Second
)

// compaction is what the keeper remembers of one partition. Only its goroutine uses any field but written.
type compaction struct {
	// written and freed are the state's counts at the last snapshot, and erased is freed when nothing dropped was left.
	written       atomic.Int64
	freed, erased int
	erasedAt      time.Time
	checked       bool // whether an earlier keeper has left anything to erase

	snapshots []taken // that the store has yet to be trimmed to, the oldest first
}

// taken is a snapshot, and what it makes needless.
type taken struct {
	at      time.Time
	first   uint64   // of its parts
	log     uint64   // the first record that it needs
	pages   uint64   // the first page that it needs
	garbage []uint64 // pages
}

func (c *compaction) allowed(h *History, s *state) int {
	return cmp.Or(h.opts.LogBytes, min(max(s.bytes, minLogBytes), maxLogBytes)+2*s.indexBytes())
}

func (c *compaction) logIsLong(h *History, s *state) bool {
	return s.written-int(c.written.Load()) > c.allowed(h, s) || s.logExtents > maxLogExtents
}

// compact keeps the logs short, and the pages few and full.
func (k *keeper) compact(ctx context.Context) {
	k.every(ctx, k.compactNow, "compact the history, so it keeps growing", func(ctx context.Context) (err error) {
		for i, p := range k.Partitions {
			if c := &k.compactions[i]; k.elected.Load() {
				err = errors.Join(err, p.compact(ctx, c))
			}
		}
		return err
	})
}

func (p *Partition) compact(ctx context.Context, c *compaction) error {
	if err := p.follow(ctx); err != nil {
		return err
	}
	if err := p.trim(ctx, c); err != nil {
		return err
	}
	due, erase, freed := p.due(c)
	if !due {
		return nil
	}
	if err := p.emptyLog(ctx); err != nil {
		return err
	}
	// The snapshot frees room even if there is none for this.
	tidying := errors.Join(p.merge(ctx), p.clean(ctx, erase))
	if err := p.snapshot(ctx, c, erase); err != nil {
		return err
	}
	if erase && tidying == nil {
		c.erased, c.erasedAt, c.checked = freed, time.Now(), true
	}
	if errors.Is(tidying, store.ErrFull) {
		tidying = nil
	}
	return cmp.Or(p.trim(ctx, c), tidying)
}

// due reports whether the partition is to be compacted, and whether all that has been dropped is then to be erased.
func (p *Partition) due(c *compaction) (due, erase bool, freed int) {
	if c.erasedAt.IsZero() {
		c.erasedAt = time.Now()
	}
	h := p.history
	p.view(func(s *state) {
		freed = s.freed
		patience := min(max(time.Duration(s.bytes/eraseBytesPerSecond)*time.Second, minErase), maxErase)
		erase = time.Since(c.erasedAt) > patience && (s.freed != c.erased || p.holdsExpired.Load() || !c.checked && s.serial > 0)
		// A pool that is full frees as much as is written, so this at most doubles the number of compactions.
		due = erase || c.logIsLong(h, s) || s.freed-c.freed > 2*c.allowed(h, s)
		if h.store.Full() {
			due = due || s.freed-c.freed > fullSlack+s.indexBytes()
		}
	})
	return due, erase, freed
}

// emptyLog moves the publications that are in the log now to pages, the oldest records first.
func (p *Partition) emptyLog(ctx context.Context) error {
	sizes := map[uint64]int{} // by record
	p.survey(func(s *state) {
		for _, t := range s.topics {
			for i := len(t.extents) - 1; i >= 0 && t.extents[i].level == inLog; i-- {
				sizes[t.extents[i].seq] += int(t.extents[i].size)
			}
		}
	})
	records, size := slices.Sorted(maps.Keys(sizes)), 0
	for i, seq := range records {
		size += sizes[seq]
		if size < cacheBytes*3/4 && i < len(records)-1 {
			continue
		}
		size = 0
		wanted := func(e *extent) bool { return e.level == inLog && e.seq <= seq }
		if err := p.rewrite(ctx, selection{wanted: wanted, tier: firstTier, reserved: true}); err != nil {
			return err
		}
		if i < len(records)-1 {
			_ = p.merge(ctx) // or a long log would leave more small extents than the next merge, which reports errors, can take
		}
	}
	return nil
}

// merge joins small extents, so that the index and the cost of a read follow the bytes that are kept.
func (p *Partition) merge(ctx context.Context) error {
	factor := cmp.Or(p.history.opts.MergeFactor, mergeFactor)
	var count, ready [nowhere + 1]int // by level
	p.survey(func(s *state) {
		for _, t := range s.topics {
			for start, end := 0, 0; start < len(t.extents); start = end {
				level := t.extents[start].level
				for end < len(t.extents) && t.extents[end].level == level {
					end++
				}
				count[level] += end - start
				if end-start >= factor {
					ready[level] += end - start
				}
			}
		}
	})
	for tier := firstTier; tier <= lastTier; tier++ {
		if ready[tier]*mergeShare <= count[tier] {
			continue
		}
		wanted := func(e *extent) bool { return e.level == tier }
		if err := p.rewrite(ctx, selection{wanted: wanted, minGroup: factor, maxBytes: mergeBytes, tier: min(tier+1, lastTier)}); err != nil {
			return err
		}
	}
	return nil
}

// clean rewrites the pages that are more than half unused. With erase, it rewrites all that hold anything dropped.
func (p *Partition) clean(ctx context.Context, erase bool) error {
	var dirty map[uint64]bool
	now := p.now()
	p.survey(func(s *state) { dirty = s.dirtyPages(now, erase) })
	if len(dirty) == 0 && !erase { // even a turn that moves nothing finds the pages that no topic has
		return nil
	}
	what := selection{tier: firstTier, reserved: true}
	what.wanted = func(e *extent) bool { return e.inPage() && dirty[e.seq] }
	if !erase {
		what.maxBytes = mergeBytes
	}
	return p.rewrite(ctx, what)
}

func (s *state) dirtyPages(now int64, erase bool) map[uint64]bool {
	dirty := map[uint64]bool{}
	for _, t := range s.topics {
		for i := range t.extents {
			e := &t.extents[i]
			if !e.inPage() {
				continue
			}
			used, size := s.pages[e.seq], int(e.pageSize)
			partly := e.first() <= t.floor || e.oldest() <= t.cutoff(now) || len(t.removalsIn(e.first(), e.last)) > 0
			if 2*used < size || e.level == large && 2*e.kept(t.floor) < int(e.span) || erase && (partly || used < size) {
				dirty[e.seq] = true
			}
		}
	}
	return dirty
}

// snapshot stores the index, and notes what the store then no longer needs.
func (p *Partition) snapshot(ctx context.Context, c *compaction, erase bool) error {
	latest, err := p.streams.Latest(ctx)
	if err != nil {
		return err
	}
	// A trim keeps the log's last record, so write a tick, which holds no publication. Applying the tick also confirms
	// that this node's index matches the log.
	if err := p.commit(ctx, change{kind: kindTick, padded: erase}); err != nil {
		return err
	}
	var im *image
	p.survey(func(s *state) { im = s.image() })
	if im.position <= latest.Position {
		return store.ErrConflict
	}
	latest, err = p.streams.Write(ctx, latest, im.position, im)
	if err != nil {
		return err
	}
	c.written.Store(int64(im.written))
	c.freed = im.freed
	next := taken{
		at: time.Now(), first: latest.First, log: im.position, pages: im.accounted + 1, garbage: slices.Sorted(maps.Keys(im.garbage)),
	}
	for i := range im.topics {
		for _, e := range im.topics[i].extents {
			if e.level == inLog {
				next.log = min(next.log, e.seq)
			} else if e.inPage() {
				next.pages = min(next.pages, e.seq)
			}
		}
	}
	c.snapshots = append(c.snapshots, next)
	return nil
}

// trim removes the records, snapshots and pages that the newest snapshot of some age has made needless. It leaves the
// records that a node has yet to deliver.
func (p *Partition) trim(ctx context.Context, c *compaction) error {
	s := p.history.store
	ripe := func(t taken) bool { return !s.Shared() || time.Since(t.at) >= trimDelay }
	for len(c.snapshots) > 1 && ripe(c.snapshots[1]) {
		c.snapshots = c.snapshots[1:]
	}
	if len(c.snapshots) == 0 || !ripe(c.snapshots[0]) {
		return nil
	}
	t := &c.snapshots[0]
	needed := min(t.log, math.MaxUint64-p.readers.Highest(""), cmp.Or(p.observer.Needs(), t.log))
	err := s.Retry(ctx, func(ctx context.Context) error {
		// To Purge, 0 means everything.
		return errors.Join(
			p.streams.Parts.Purge(ctx, log.Everything, max(t.first, 1)),
			p.streams.Log.Purge(ctx, log.Everything, max(needed, 1)),
		)
	})
	if err == nil {
		err = p.sweep(ctx, t)
	}
	if err == nil && needed == t.log {
		c.snapshots = c.snapshots[1:]
	}
	return err
}

// sweep deletes a snapshot's garbage.
func (p *Partition) sweep(ctx context.Context, t *taken) error {
	if len(t.garbage) == 0 {
		return nil
	}
	s, pages := p.history.store, p.streams.pages
	if err := s.Retry(ctx, func(ctx context.Context) error { return pages.Purge(ctx, log.Everything, t.pages) }); err != nil {
		return err
	}
	purged, _ := slices.BinarySearch(t.garbage, t.pages)
	_, err := log.AskEach(slices.Values(t.garbage[purged:]), func(seq uint64) (struct{}, error) {
		return struct{}{}, s.Retry(ctx, func(ctx context.Context) error { return pages.Delete(ctx, seq) })
	})
	if err != nil {
		return err
	}
	var changes []change
	for _, seq := range t.garbage {
		if n := len(changes); n > 0 && changes[n-1].offset == seq-1 {
			changes[n-1].offset = seq
		} else {
			changes = append(changes, change{kind: kindSwept, first: seq, offset: seq})
		}
	}
	t.garbage = nil
	return p.commit(ctx, changes...)
}
