// Package history stores the recent publications of topics, in one order for all nodes.
//
// There is one log. A node gathers its changes into a batch and appends it as one record, with no condition. Every
// node applies every record to a copy in memory, and all reads are served from that copy.
//
// Applying a record depends on nothing but the records before it: each carries its writer's clock and retention. So all
// nodes give a publication the same offset, and drop the same publications. Each record also names its writer and its
// number there. One whose number is not above that writer's last is ignored, which makes a retry harmless and keeps a
// delayed record from landing after a later one.
//
// Snapshots of the copy let the log be trimmed.
package history

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	logKind = "history"

	// maxPendingAnnouncements is how many announced records may wait. What does not fit is fetched instead.
	maxPendingAnnouncements = 4096
	// pollInterval is how long a lost announcement goes unnoticed, if no other follows it.
	pollInterval = 500 * time.Millisecond
)

// Observer hears what happens to the history after Open. Its calls never overlap.
type Observer interface {
	// Pace is called before each group of publications, and may block until there is room for them or ctx ends.
	Pace(ctx context.Context)
	// Stored is told each publication as it becomes visible. No View runs meanwhile. It must not block or call the Log.
	Stored(id uint64, topic string, epoch uint64, e Entry)
	// Lost says of which topics Stored may have skipped publications. The same rules hold as for Stored.
	Lost(affected func(topic string) bool)
}

// Options configure [Open].
type Options struct {
	config.History
	Observer Observer
	// MaxWaitingBytes bounds the changes that wait to be written.
	MaxWaitingBytes int
	// Owner, if set, says whose an entry is, for HeldBy.
	Owner func(data []byte) Owner
	// Now defaults to the clock of NATS, so that a node with a wrong clock expires nothing early.
	Now func() time.Time
}

// Log is one node's handle on the history. Its methods are safe for concurrent use, and only those that take a context
// block.
type Log struct {
	opts      Options
	store     *store.Store
	streams   log.Snapshots
	follower  *log.Follower
	writer    *writer
	compactor *log.Compactor
	syncs     *log.Writer[func(error)]

	ctx context.Context // ends when the store closes

	// Changing state takes both locks; reading it takes either.
	applying sync.Mutex
	mu       sync.RWMutex
	state    *state
	visible  uint64   // the newest serial that the observer has been told; guarded by mu
	changes  []Change // scratch space, guarded by applying
}

// Open loads the history and keeps it current until the store closes.
func Open(ctx context.Context, s *store.Store, opts Options) (*Log, error) {
	streams, err := openStreams(ctx, s)
	if err != nil {
		return nil, err
	}
	l := &Log{opts: opts, store: s, streams: streams}
	l.syncs, l.compactor = l.newSyncs(), l.newCompactor()
	if opts.Now == nil {
		l.opts.Now = l.streams.Log.Now
	}
	l.state, err = load(ctx, s, l.streams, 0)
	if err != nil {
		return nil, err
	}
	l.state.countOwners(opts.Owner)
	l.writer, err = newWriter(l)
	if err != nil {
		return nil, err
	}
	l.visible = l.state.serial
	l.streams.KeepRoom(l.state.bytes())
	l.follower = log.NewFollower(l.streams.Log, l.state.position, applier{l})
	needsID := l.state.id == 0 || l.writer.seen.Load() > l.state.position

	var cancel context.CancelFunc
	l.ctx, cancel = context.WithCancel(context.Background())
	follow := func(ctx context.Context) { l.follower.Run(ctx, maxPendingAnnouncements, pollInterval) }
	s.Go(follow, l.maintain, l.compactor.Run, l.syncs.Run, l.writer.Run)
	s.OnClose(cancel)
	s.OnClose(func() { l.writer.Drain(closeGrace) })

	if needsID {
		// A full store still starts. It gets its id with the first record that fits.
		if err := l.tick(ctx); err != nil && !errors.Is(err, store.ErrFull) && !errors.Is(err, log.ErrUnconfirmed) {
			return nil, err
		}
	}
	return l, nil
}

func openStreams(ctx context.Context, s *store.Store) (log.Snapshots, error) {
	return log.OpenSnapshots(ctx, s, logKind, "history_snapshots")
}

// Usage is what a history holds. Bytes is what counts towards --max-history-bytes.
type Usage struct{ Topics, Publications, Bytes int }

// Usage returns what the history holds.
func (l *Log) Usage() Usage {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return Usage{len(l.state.topics), l.state.entries, l.state.bytes()}
}

// tick writes a record with no change. It lets publications expire, and when it returns this node is up to date.
func (l *Log) tick(ctx context.Context) error {
	result := make(chan error, 1)
	if err := l.Submit(Change{Kind: kindTick}, func(_ Result, err error) { result <- err }); err != nil {
		return err
	}
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return store.Classify(ctx.Err())
	}
}
