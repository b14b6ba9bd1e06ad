package document

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// fullCheckInterval is how often a node looks whether the store is full.
	fullCheckInterval = 500 * time.Millisecond
	// trimDelay lets other nodes read the log's end before it goes, which spares them loading the snapshot.
	trimDelay          = 250 * time.Millisecond
	snapshotRetryDelay = 10 * time.Second
)

// compact keeps the log short, and frees what has been deleted for a write that has found no room.
func (d *Document) compact(ctx context.Context) {
	wanted := make(chan chan<- struct{})
	d.store.SetCompactor(wanted, ctx.Done())
	tick := time.NewTicker(fullCheckInterval)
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
			if err := d.compactIfDue(ctx); err != nil && ctx.Err() == nil && !errors.Is(err, store.ErrConflict) {
				d.store.Logger.Warn("cannot take a snapshot of the document, so its log keeps growing", "error", err)
				failedAt, failedSize = time.Now(), size
			}
		}
		if done != nil {
			close(done)
		}
	}
}

func (d *Document) compactIfDue(ctx context.Context) error {
	latest, due, err := d.snapshots.Due(ctx, d.Root().Size(), false)
	switch {
	case due == log.TrimDue:
		return d.trim(ctx, latest)
	case due == log.SnapshotDue && d.position() > latest.Position:
		return d.takeSnapshot(ctx, latest)
	}
	return err
}

// takeSnapshot stores the present version as the successor of previous, and trims the log. Writers and readers go on
// meanwhile, since a version never changes.
func (d *Document) takeSnapshot(ctx context.Context, previous log.Snapshot) error {
	if err := d.follower.Sync(ctx); err != nil { // never snapshot a copy with writes that NATS has lost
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
		store.Wake(d.grown) // the log has gone on growing meanwhile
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
