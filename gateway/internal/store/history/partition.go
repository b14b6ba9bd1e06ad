package history

import (
	"context"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// maxPendingAnnouncements is how many announced records may wait. What does not fit is fetched instead.
	maxPendingAnnouncements = 4096
	// pollInterval is how long a lost announcement goes unnoticed, if no other follows it.
	pollInterval = 500 * time.Millisecond

	// attendInterval is how often a node looks whether it still uses a partition, and linger how long a use counts.
	attendInterval = 250 * time.Millisecond
	linger         = 3 * time.Second
)

// Partition is one log, its pages and its index.
//
// A node follows the log only while it publishes, has subscribers there, or is the keeper. Otherwise the partition
// sleeps, and costs the node nothing. Sync brings the index up to date either way.
type Partition struct {
	Index int

	history  *History
	streams  streams
	observer Observer
	follower *log.Follower
	writer   *writer
	syncs    *log.Writer[chan<- error]
	readers  *log.Hints // what other nodes have yet to read of the log

	// Changing state takes both locks; reading it takes either.
	applying sync.Mutex
	mu       sync.RWMutex
	state    *state
	changes  []change // scratch space, guarded by applying

	attention sync.Mutex
	used      bool // since attend last looked
	awake     bool
	woken     Waking
	wake      chan struct{}

	lost    sync.Map // of the messages that the store has been found to lack
	anyLost atomic.Bool

	holdsExpired atomic.Bool // some extent has partly expired, as the keeper last saw it
}

// Waking is the last time that a node began to follow a partition.
type Waking struct {
	// Time is by the store's clock.
	Time int64
	// Serial is where the log stood soon afterwards. It is MaxUint64 until the node has caught up.
	Serial uint64
}

func (w Waking) caughtUp() bool { return w.Serial != math.MaxUint64 }

// Predates reports whether a publication was made while the partition slept. Nobody here was subscribed to it then.
func (w Waking) Predates(serial uint64, time int64) bool { return time < w.Time && serial <= w.Serial }

func (h *History) loadPartition(ctx context.Context, index int, streams streams) (p *Partition, err error) {
	p = &Partition{Index: index, history: h, streams: streams, awake: !h.store.Shared(), wake: make(chan struct{}, 1)}
	p.state, err = load(ctx, h.store, streams.Snapshots, 0)
	if err != nil {
		return nil, err
	}
	p.syncs = log.NewWriter(log.WriteRules[chan<- error]{
		Commit: func(ctx context.Context, _ []chan<- error) error {
			err := p.follower.Sync(ctx)
			if err != nil { // if NATS has lost writes, only a follower that runs gets past that
				p.Use()
			}
			return err
		},
		Finish: func(result chan<- error, err error) { result <- err },
	})
	p.follower = log.NewFollower(streams.Log, p.state.position, applier{p})
	p.streams.KeepRoom(p.state.roomToCompact())
	p.writer, err = newWriter(p)
	return p, err
}

// view calls read, which must be quick, with the state.
func (p *Partition) view(read func(*state)) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	read(p.state)
}

// survey is view for a look at all topics. It holds up the log, but no reader.
func (p *Partition) survey(read func(*state)) {
	p.applying.Lock()
	defer p.applying.Unlock()
	read(p.state)
}

// now is the store's time, so that a node with a wrong clock expires nothing early.
func (p *Partition) now() int64 {
	if now := p.history.opts.Now; now != nil {
		return now().UnixNano()
	}
	return p.streams.Log.Now().UnixNano()
}

// Sync returns when the index has every change that was acknowledged, on any node, before the call. Callers that wait
// together share one request to the store.
func (p *Partition) Sync(ctx context.Context) error {
	if p.follower == nil { // it has been opened only to be read
		return p.loadToRead(ctx)
	}
	if !p.history.store.Shared() {
		return nil // the only node acknowledges a change after it has applied it
	}
	woken, result := p.Woken(), make(chan error, 1)
	if err := p.syncs.Submit(0, func() (chan<- error, error) { return result, nil }); err != nil {
		return err
	}
	if err := await(ctx, result); err != nil || woken.caughtUp() {
		return err
	}
	serial := p.Head().Serial
	p.attention.Lock()
	defer p.attention.Unlock()
	if p.woken == woken {
		p.woken.Serial = serial
	}
	return nil
}

func await(ctx context.Context, result <-chan error) error {
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return store.Classify(ctx.Err())
	}
}

// Use has the node follow the log for a while, and then for as long as the observer serves the partition. It reports
// whether the node has caught up since the partition last slept.
func (p *Partition) Use() (current bool) { return p.rouse(true) }

func (p *Partition) rouse(used bool) (current bool) {
	p.attention.Lock()
	defer p.attention.Unlock()
	p.used = p.used || used
	if !p.awake {
		p.awake, p.woken = true, Waking{Time: p.now(), Serial: math.MaxUint64}
		wait.Wake(p.wake)
	}
	return p.woken.caughtUp()
}

// Woken returns when the partition last woke.
func (p *Partition) Woken() Waking {
	p.attention.Lock()
	defer p.attention.Unlock()
	return p.woken
}

// follow wakes the partition, and returns when the node has caught up since it slept.
func (p *Partition) follow(ctx context.Context) error {
	if p.rouse(false) {
		return nil
	}
	return p.Sync(ctx)
}

// attend follows the log while the partition is awake.
func (p *Partition) attend(ctx context.Context) {
	if !p.history.store.Shared() {
		p.follower.Run(ctx, maxPendingAnnouncements, pollInterval)
		return
	}
	// NATS's clock is read from the stream's state.
	const clockInterval = time.Minute
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-time.After(clockInterval):
			_, _ = p.streams.Log.State(ctx) // the last reading stays good for long
		case <-p.wake:
			p.followUntilUnused(ctx)
		}
	}
}

func (p *Partition) followUntilUnused(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	var following sync.WaitGroup
	defer following.Wait()
	defer cancel()
	following.Go(func() { p.follower.Run(ctx, maxPendingAnnouncements, pollInterval) })
	var neededUntil time.Time
	for {
		_ = p.follow(ctx) // the next round tries again
		if !wait.Sleep(ctx, attendInterval) {
			return
		}
		if seq := p.observer.Needs(); seq != 0 {
			p.readers.Send(p.history.keeper.name, math.MaxUint64-seq)
		}
		if time.Now().Before(neededUntil) || p.history.keeper.elected.Load() {
			continue
		}
		if !p.observer.Serves() && p.sleep() {
			return
		}
		neededUntil = time.Now().Add(linger)
	}
}

// sleep reports whether the partition has gone to sleep, which it does not if it has been used since the last try.
func (p *Partition) sleep() bool {
	p.attention.Lock()
	defer p.attention.Unlock()
	p.awake, p.used = p.used, false
	return !p.awake
}

// ensureID writes a record if the partition has no id, or must get a new one because the log has lost its end.
func (p *Partition) ensureID(ctx context.Context) error {
	var needed bool
	p.view(func(s *state) { needed = s.id == 0 || p.writer.seen.Load() > s.position })
	if !needed {
		return nil
	}
	return p.commit(ctx, change{kind: kindTick})
}

// retain changes the retention of the topics that have another than the rules give them.
func (p *Partition) retain(ctx context.Context, rules *Rules) error {
	if err := p.Sync(ctx); err != nil {
		return err
	}
	if p.history.keeper.wrote.Load() != 0 { // a record with the former retention may be on its way
		if err := p.commit(ctx, change{kind: kindTick}); err != nil {
			return err
		}
	}
	var changes []change
	p.survey(func(s *state) {
		for name, t := range s.topics {
			if wanted := rules.retentionOf(name, t.Retention); wanted != t.Retention {
				changes = append(changes, change{kind: kindRetain, topic: []byte(name), retention: wanted})
			}
		}
	})
	return p.commit(ctx, changes...)
}
