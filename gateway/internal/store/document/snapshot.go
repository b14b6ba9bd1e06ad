package document

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// A snapshot is due when it and the log together take logSlack more than twice the document. A write then pays
	// for about its own size in snapshots, whatever the document's size.
	logSlack = 4 << 20
	// In a full store, a snapshot is due as soon as it frees fullSlack and a 64th of the document.
	fullSlack = 32 << 10
	// fullInterval is how often a node looks whether the store is full.
	fullInterval = 500 * time.Millisecond
	// replayOverhead stands for the time that a message takes to replay.
	replayOverhead = 256
	// trimDelay lets other nodes read the log's end before it goes, which spares them loading the snapshot.
	trimDelay          = 250 * time.Millisecond
	snapshotRetryDelay = 10 * time.Second
)

// compact keeps the log short, and frees what has been deleted for a write that has found no room.
func (d *Document) compact(ctx context.Context) {
	// Each node waits a little longer or shorter, so that one usually does the work for all.
	factor := 2.0
	if d.Shared() {
		factor += rand.Float64() / 2
	}
	wanted := make(chan chan<- struct{})
	d.store.SetCompactor(wanted, ctx.Done())
	tick := time.NewTicker(fullInterval)
	defer tick.Stop()
	var (
		failedAt   time.Time // zero unless the last attempt failed
		failedSize int
	)
	for {
		var done chan<- struct{}
		select {
		case <-ctx.Done():
			return
		case <-d.grown:
		case done = <-wanted:
		case <-tick.C:
			if !d.store.Full() && failedAt.IsZero() {
				continue
			}
		}
		// A snapshot that has failed is tried again after a delay, or as soon as a smaller one may fit.
		if size := d.Root().Size(); time.Since(failedAt) > snapshotRetryDelay || size < failedSize {
			failedAt = time.Time{}
			if err := d.compactIfDue(ctx, factor); err != nil && ctx.Err() == nil && !errors.Is(err, store.ErrConflict) {
				d.store.Logger.Warn("cannot take a snapshot of the document, so its log keeps growing", "error", err)
				failedAt, failedSize = time.Now(), size
			}
		}
		if done != nil {
			close(done)
		}
	}
}

func (d *Document) compactIfDue(ctx context.Context, factor float64) error {
	latest, err := d.snapshots.Latest(ctx)
	if err != nil {
		return err
	}
	state, err := d.log.State(ctx)
	if err != nil || state.LastSeq < latest.Position { // then this is not the log that the snapshot came from
		return err
	}
	if state.FirstSeq < latest.Position { // whoever took the snapshot has not got this far, or has died
		return d.trim(ctx, latest)
	}
	size := d.Root().Size()
	allowed := int(factor*float64(size)) + logSlack
	if d.store.Full() {
		allowed = size + size/64 + fullSlack
	}
	if int(state.Bytes+state.Msgs*replayOverhead)+latest.Size < allowed || d.position() <= latest.Position {
		return nil
	}
	return d.takeSnapshot(ctx, latest)
}

// takeSnapshot stores the present version as the successor of previous, and trims the log. Writers and readers go on
// meanwhile, since a version never changes.
func (d *Document) takeSnapshot(ctx context.Context, previous log.Snapshot) error {
	if err := d.follower.Sync(ctx); err != nil { // a copy with writes that NATS has lost must not become the truth
		return err
	}
	version := d.latest.Load()
	next, err := d.snapshots.Write(ctx, previous, version.position, bufio.NewReader(tree.NewReader(version.root)))
	if err != nil {
		return err
	}
	return d.trim(ctx, next)
}

func (d *Document) trim(ctx context.Context, latest log.Snapshot) error {
	if d.Shared() {
		store.Sleep(ctx, trimDelay)
	}
	err := d.snapshots.Trim(ctx, latest)
	if err == nil {
		nudge(d.grown) // the log has gone on growing meanwhile
	}
	return err
}

// readSnapshot returns the whole document of the newest snapshot, and its position, or fails.
func (d *Document) readSnapshot(ctx context.Context) (root tree.Value, position uint64, err error) {
	snapshot, err := d.snapshots.Load(ctx, func(s log.Snapshot, content io.Reader) error {
		var text strings.Builder
		text.Grow(s.Size)
		// S2 has a checksum for each block, and the size tells whether all are there.
		_, err := io.Copy(&text, content)
		if err != nil || text.Len() != s.Size {
			return fmt.Errorf("only %d of its %d bytes are there; restore a backup", text.Len(), s.Size)
		}
		root, err = tree.Parse(text.String())
		return err
	})
	return root, snapshot.Position, err
}
