package document

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/klauspost/compress/s2"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// A snapshot is due when it and the log together take logSlack more than twice the document. A write then pays
	// for about its own size in snapshots, whatever the document's size.
	logSlack = 4 << 20
	// replayOverhead stands for the time that a message takes to replay.
	replayOverhead = 256
	// trimDelay lets other nodes read the log's end before it goes, which spares them loading the snapshot.
	trimDelay          = 250 * time.Millisecond
	snapshotRetryDelay = 10 * time.Second

	manifestSubject = "manifest"
)

// snapshot is the manifest of the document's JSON as an S2 stream, cut into messages. It is written after them, so
// a snapshot counts only once it is whole.
type snapshot struct {
	Position uint64 `json:"position"` // the last message of the log that it includes
	Size     int    `json:"size"`     // of the JSON; 0 for a document that was never written
	Parts    string `json:"parts"`    // their subject
	First    uint64 `json:"first"`    // no part has a lower sequence

	seq uint64 // of the manifest itself
}

// compact keeps the log short.
func (d *Document) compact(ctx context.Context) {
	// Each node waits a little longer or shorter, so that one usually does the work for all.
	factor := 2.0
	if d.Shared() {
		factor += mathrand.Float64() / 2
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-d.grown:
		}
		err := d.compactIfDue(ctx, factor)
		if err != nil && ctx.Err() == nil && !errors.Is(err, store.ErrConflict) {
			d.store.Logger.Warn("cannot take a snapshot of the document, so its log keeps growing", "error", err)
			sleepWithin(ctx, snapshotRetryDelay)
			nudge(d.grown)
		}
	}
}

func (d *Document) compactIfDue(ctx context.Context, factor float64) error {
	latest, err := d.latestSnapshot(ctx)
	if err != nil {
		return err
	}
	state, err := d.log.State(ctx)
	if err != nil {
		return err
	}
	if d.rewound.Load() || state.LastSeq < latest.Position {
		return nil // this is not the log that the document came from
	}
	if state.FirstSeq < latest.Position { // whoever took the snapshot has not got this far, or has died
		return d.trim(ctx, latest)
	}
	version := d.latest.Load()
	taken := float64(state.Bytes + state.Msgs*replayOverhead + uint64(latest.Size))
	if taken < factor*float64(version.root.Size())+logSlack || version.position <= latest.Position {
		return nil
	}
	if latest, err = d.writeSnapshot(ctx, version, latest); err != nil {
		return err
	}
	return d.trim(ctx, latest)
}

// trim drops all that a snapshot has made needless, but leaves the log a last message to count on from.
func (d *Document) trim(ctx context.Context, latest snapshot) error {
	if d.Shared() {
		sleepWithin(ctx, trimDelay)
	}
	err := d.store.Retry(ctx, func(ctx context.Context) error {
		if latest.First > 1 { // to some servers, 1 means everything
			if err := d.snapshots.JS.Purge(ctx, jetstream.WithPurgeSequence(latest.First)); err != nil {
				return err
			}
		}
		if latest.Position > 1 {
			return d.log.JS.Purge(ctx, jetstream.WithPurgeSequence(latest.Position))
		}
		return nil
	})
	if err == nil {
		nudge(d.grown) // the log has gone on growing meanwhile
	}
	return err
}

func sleepWithin(ctx context.Context, duration time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(duration):
	}
}

// latestSnapshot returns the zero snapshot if there is none.
func (d *Document) latestSnapshot(ctx context.Context) (snapshot, error) {
	var manifest log.Record
	err := d.store.Retry(ctx, func(ctx context.Context) (err error) {
		manifest, err = d.snapshots.Last(ctx, manifestSubject)
		return err
	})
	if errors.Is(err, store.ErrNotFound) {
		return snapshot{}, nil
	} else if err != nil {
		return snapshot{}, err
	}
	latest := snapshot{seq: manifest.Seq}
	if err := json.Unmarshal(manifest.Data, &latest); err != nil {
		return snapshot{}, fmt.Errorf("%w: the snapshot's manifest is unreadable: %w", store.ErrDamaged, err)
	}
	return latest, nil
}

// writeSnapshot stores v as the successor of previous, or fails with ErrConflict if that already has one.
// Writers and readers go on meanwhile, since a version never changes.
func (d *Document) writeSnapshot(ctx context.Context, v *version, previous snapshot) (snapshot, error) {
	next := snapshot{Position: v.position, Size: v.root.Size(), Parts: "part." + rand.Text()}
	err := d.store.Retry(ctx, func(ctx context.Context) error {
		state, err := d.snapshots.TryState(ctx)
		next.First = state.LastSeq + 1
		return err
	})
	if err != nil {
		return next, err
	}
	manifest, err := json.Marshal(next)
	if err != nil {
		return next, err
	}
	w := snapshotWriter{ctx: ctx, document: d, subject: next.Parts}
	if err = w.compress(v.root); err == nil {
		// After any other failure the manifest may have been stored, so the parts must stay.
		if err = w.send(log.After(previous.seq, d.snapshots.Message(manifestSubject, manifest))); !errors.Is(err, store.ErrConflict) {
			return next, err
		}
	}
	// Should this fail, the next snapshot's trim takes them.
	_ = d.store.Retry(ctx, func(ctx context.Context) error {
		return d.snapshots.JS.Purge(ctx, jetstream.WithPurgeSubject(d.snapshots.Root+next.Parts))
	})
	return next, err
}

// snapshotWriter stores what is written to it as parts.
type snapshotWriter struct {
	ctx      context.Context
	document *Document
	subject  string
}

func (w snapshotWriter) compress(root tree.Value) error {
	parts := bufio.NewWriterSize(w, w.document.partBytes())
	compressor := s2.NewWriter(parts, s2.WriterConcurrency(1), s2.WriterBlockSize(64<<10))
	_, err := io.Copy(compressor, tree.NewReader(root))
	return cmp.Or(err, compressor.Close(), parts.Flush())
}

func (w snapshotWriter) Write(data []byte) (int, error) {
	for part := range slices.Chunk(data, w.document.partBytes()) {
		if err := w.send(w.document.snapshots.Message(w.subject, part)); err != nil {
			return 0, err
		}
	}
	return len(data), nil
}

// send makes one attempt only, since a second could store a part twice.
func (w snapshotWriter) send(msg *nats.Msg) error {
	if err := w.document.store.CheckRoom(len(msg.Data)); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(w.ctx, store.Patience)
	defer cancel()
	_, err := w.document.snapshots.Write(ctx, msg)
	return err
}

// readSnapshot returns the whole document that a manifest describes, or fails.
func (d *Document) readSnapshot(ctx context.Context, s snapshot) (tree.Value, error) {
	if s.Size == 0 {
		return tree.Value{}, nil
	}
	var compressed bytes.Buffer
	err := d.snapshots.Each(ctx, s.Parts, s.First, s.seq, func(part log.Record) error {
		compressed.Write(part.Data)
		return nil
	})
	if err != nil {
		return tree.Value{}, err
	}
	var text strings.Builder
	text.Grow(s.Size)
	// S2 has a checksum for each block, and the size tells whether all are there.
	if _, err := io.Copy(&text, s2.NewReader(&compressed)); err != nil || text.Len() != s.Size {
		return tree.Value{}, fmt.Errorf("%w: only %d of the snapshot's %d bytes are readable; restore a backup",
			store.ErrDamaged, text.Len(), s.Size)
	}
	return tree.Parse(text.String())
}
