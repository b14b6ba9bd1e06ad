package log

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// Slack sets when a snapshot is due: when the last one and the log together take Slack more than twice the state. A
	// write then pays for about its own size in snapshots, whatever the state's size.
	Slack = 4 << 20
	// In a full store, a snapshot is due as soon as it frees fullSlack and a 64th of the state.
	fullSlack = 32 << 10
	// ReplayOverhead is added to each record's size. It stands for the time that the record takes to replay.
	ReplayOverhead = 256

	// checkInterval is how often a Compactor looks whether the store is full, or a failed attempt is due again.
	checkInterval      = 500 * time.Millisecond
	snapshotRetryDelay = 10 * time.Second
)

// extraGrowth differs between processes, so that one node of a cluster usually takes the snapshot for all.
var extraGrowth = rand.Float64() / 2

// CompactRules is what a stored thing tells its [Compactor].
type CompactRules struct {
	// Name is what a warning calls the state.
	Name string
	// Size returns about the bytes that a snapshot would take now.
	Size func() int
	// Capture returns the state, as later writes do not change it, and the last record that it includes. It must first
	// make sure that the state has nothing that NATS has lost.
	Capture func(ctx context.Context) (position uint64, content io.WriterTo, err error)
	// TrimDelay lets other nodes read the log's end before it goes, which spares them loading the snapshot.
	TrimDelay time.Duration
	// WritesWait has any write that finds no room in the store wait for this Compactor. Only one may set it.
	WritesWait bool
}

// Compactor keeps a log short. It takes a snapshot when one is due, and trims the log before it.
type Compactor struct {
	snapshots Snapshots
	rules     CompactRules
	wake      chan struct{}
	forced    atomic.Bool
	looked    atomic.Pointer[chan struct{}] // closed after the next look at the log, or when Run ends
}

// NewCompactor returns a Compactor, which does nothing until [Compactor.Run].
func NewCompactor(snapshots Snapshots, rules CompactRules) *Compactor {
	return &Compactor{snapshots: snapshots, rules: rules, wake: make(chan struct{}, 1)}
}

// Wake has the Compactor look at the log's size, which it does by itself only in a full store. It never blocks.
func (c *Compactor) Wake() { wait.Wake(c.wake) }

// Force is Wake for a snapshot that is wanted even if it frees little.
func (c *Compactor) Force() {
	c.forced.Store(true)
	c.Wake()
}

// Run compacts until ctx ends.
func (c *Compactor) Run(ctx context.Context) {
	s := c.snapshots.Log.store
	c.looked.Store(new(make(chan struct{})))
	defer func() { close(*c.looked.Load()) }()
	if c.rules.WritesWait {
		s.Compact.Store(new(c.await))
	}
	ticker := time.Tick(checkInterval)
	var (
		err        error // of the last attempt
		force      bool  // until an attempt succeeds
		failedAt   time.Time
		failedSize int
	)
	for {
		tick, used := ticker, s.Idle()
		if used != nil && err == nil && !s.Full() { // only a write makes it full
			tick = nil
		}
		select {
		case <-ctx.Done():
			return
		case <-used:
			continue
		case <-c.wake:
		case <-tick:
			if err == nil && !s.Full() {
				continue
			}
		}
		looked := c.looked.Swap(new(make(chan struct{})))
		force = c.forced.Swap(false) || force && err != nil
		// A snapshot that has failed is tried again after a delay, or as soon as a smaller one may fit.
		if size := c.rules.Size(); time.Since(failedAt) > snapshotRetryDelay || size < failedSize {
			failedAt = time.Time{}
			err = c.Compact(ctx, force)
			if err != nil && ctx.Err() == nil && !errors.Is(err, store.ErrConflict) && !errors.Is(err, store.ErrClosing) {
				s.Logger.Warn("cannot take a snapshot of "+c.rules.Name+", so its log keeps growing", "error", err)
				failedAt, failedSize = time.Now(), size
			}
		}
		close(*looked)
	}
}

// await has Run look at the log, and reports whether that was over in time.
func (c *Compactor) await(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, store.RetryTimeout)
	defer cancel()
	looked := *c.looked.Load()
	c.Wake()
	select {
	case <-looked:
		return true
	case <-ctx.Done():
		return false
	}
}

// Compact makes one attempt. With force, a snapshot is due even if it frees little.
func (c *Compactor) Compact(ctx context.Context, force bool) error {
	s := c.snapshots
	latest, err := s.Latest(ctx)
	if err != nil {
		return err
	}
	state, err := s.Log.State(ctx)
	stored := int(state.Bytes+state.Msgs*ReplayOverhead) + latest.Size
	switch {
	case err != nil, state.LastSeq < latest.Position: // the snapshot is not of this log
		return err
	case state.FirstSeq < latest.Position: // whoever took the snapshot has not trimmed the log yet, or has died
		return c.trim(ctx, latest)
	case state.LastSeq == latest.Position, !force && stored < s.allowed(c.rules.Size()):
		return nil
	}
	position, content, err := c.rules.Capture(ctx)
	if err != nil || position <= latest.Position {
		return err
	}
	latest, err = s.Write(ctx, latest, position, content)
	if err != nil {
		return err
	}
	return c.trim(ctx, latest)
}

// trim removes the records and the snapshots that latest has made needless. It keeps the record at the snapshot's
// position, so the log is never empty.
func (c *Compactor) trim(ctx context.Context, latest Snapshot) error {
	s := c.snapshots
	if s.Log.store.Shared() {
		wait.Sleep(ctx, c.rules.TrimDelay)
	}
	return s.Log.store.Retry(ctx, func(ctx context.Context) error {
		// To Purge, 0 means everything.
		if err := s.Parts.Purge(ctx, Everything, max(latest.First, 1)); err != nil {
			return err
		}
		err := s.Log.Purge(ctx, Everything, max(latest.Position, 1))
		if err == nil {
			c.Wake() // the log has gone on growing meanwhile
		}
		return err
	})
}

// KeepRoom has the store keep the headroom for a snapshot of size bytes. Without it a full store could not shrink.
func (s Snapshots) KeepRoom(size int) {
	s.Log.store.SnapshotBytes.Add(int64(size) - s.Parts.keptRoom.Swap(int64(size)))
}

// allowed returns the bytes that the log and the snapshot may take together.
func (s Snapshots) allowed(size int) int {
	switch store := s.Log.store; {
	case store.Full():
		return size + size/64 + fullSlack
	case store.Shared():
		return int((2+extraGrowth)*float64(size)) + Slack
	}
	return 2*size + Slack
}
