package log

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/bytedance/sonic"
	"github.com/klauspost/compress/s2"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

const (
	// Announced is the subject, in a log with snapshots, of the records that a [Follower] is sent.
	Announced = "log"

	manifestSubject = "manifest"
	maxSnapshotPart = 512 << 10
)

// Snapshot is the manifest of a state's bytes, which are stored as an S2 stream cut into messages. The manifest is
// written after them, so a snapshot counts only once it is whole. The zero Snapshot stands for none.
type Snapshot struct {
	Position uint64 `json:"position"` // the last record of the log that it includes
	Size     int    `json:"size"`     // before compression
	Parts    string `json:"parts"`    // their subject
	First    uint64 `json:"first"`    // no part has a lower sequence

	seq uint64 // of the manifest itself
}

// Snapshots stand in for the start of a log, so that it can be trimmed. Any number of nodes may use them at once.
type Snapshots struct {
	// Log is the stream that is trimmed, and Parts the one that holds the snapshots.
	Log, Parts *Stream
}

// Announcing returns the configuration of a log that a [Follower] can follow.
func Announcing(s *store.Store, kind string) jetstream.StreamConfig {
	source := s.Prefix + "." + kind + "." + Announced
	return jetstream.StreamConfig{RePublish: &jetstream.RePublish{Source: source, Destination: s.Prefix + ".stored." + kind}}
}

// OpenSnapshots opens a log and the stream of its snapshots, by their kinds.
func OpenSnapshots(ctx context.Context, s *store.Store, logKind, partsKind string) (Snapshots, error) {
	log, err := Open(ctx, s, logKind, Announcing(s, logKind))
	if err != nil {
		return Snapshots{}, err
	}
	parts, err := Open(ctx, s, partsKind, jetstream.StreamConfig{})
	return Snapshots{Log: log, Parts: parts}, err
}

// Latest returns the newest snapshot.
func (s Snapshots) Latest(ctx context.Context) (Snapshot, error) {
	manifest, err := store.RetryValue(ctx, s.Parts.store, func(ctx context.Context) (Record, error) { return s.Parts.Last(ctx, manifestSubject) })
	if err != nil {
		return Snapshot{}, IgnoreNotFound(err)
	}
	latest := Snapshot{seq: manifest.Seq}
	if err := sonic.ConfigStd.Unmarshal(manifest.Data, &latest); err != nil {
		return Snapshot{}, fmt.Errorf("%w: the snapshot's manifest is unreadable: %w", store.ErrDamaged, err)
	}
	return latest, nil
}

// Write stores content, the state after record position, as the successor of previous. It fails with
// store.ErrConflict if previous already has another.
func (s Snapshots) Write(ctx context.Context, previous Snapshot, position uint64, content io.WriterTo) (Snapshot, error) {
	state, err := s.Parts.State(ctx)
	if err != nil {
		return Snapshot{}, err
	}
	next := Snapshot{Position: position, Parts: "part." + rand.Text(), First: state.LastSeq + 1}
	w := partWriter{ctx: ctx, stream: s.Parts, subject: next.Parts, size: min(s.Parts.store.MaxPayload(), maxSnapshotPart)}
	next.Size, err = w.compress(content)
	if err == nil {
		manifest, _ := sonic.Marshal(next) // it holds only numbers and text
		// After any other failure the manifest may have been stored, so the parts must stay.
		err = w.send(After(previous.seq, s.Parts.Message(manifestSubject, manifest)))
		if !errors.Is(err, store.ErrConflict) {
			return next, err
		}
		// A conflict may come from a deposed leader, while the true one has stored the manifest. The parts can go only
		// if another snapshot has succeeded previous.
		switch latest, unknown := s.Latest(ctx); {
		case latest.Parts == next.Parts:
			return latest, nil
		case unknown != nil || latest.seq <= previous.seq:
			return next, err
		}
	}
	// Should this fail, the next trim removes the parts.
	_ = s.Parts.store.Retry(ctx, func(ctx context.Context) error {
		return s.Parts.Purge(ctx, next.Parts, 0)
	})
	return next, err
}

// Load passes the newest snapshot's content to read, and returns that snapshot. read is not called if there is no
// snapshot, and is called again if another node replaced the snapshot meanwhile. It must fail if the content is not
// Size bytes long.
func (s Snapshots) Load(ctx context.Context, read func(Snapshot, io.Reader) error) (Snapshot, error) {
	var failed Snapshot
	for {
		latest, err := s.Latest(ctx)
		if err != nil || latest.Size == 0 {
			return latest, err
		}
		var compressed bytes.Buffer
		_, err = s.Parts.Each(ctx, latest.Parts, latest.First, latest.seq, func(part Record) error {
			compressed.Write(part.Data)
			return nil
		})
		if err != nil {
			return latest, err
		}
		err = read(latest, s2.NewReader(&compressed))
		if err == nil {
			return latest, nil
		}
		if latest == failed {
			return latest, fmt.Errorf("%w: the snapshot in %s is unreadable: %w", store.ErrDamaged, s.Parts.Name, err)
		}
		failed = latest
	}
}

// partWriter stores what is written to it as messages of at most size bytes.
type partWriter struct {
	ctx     context.Context
	stream  *Stream
	subject string
	size    int
}

func (w partWriter) compress(content io.WriterTo) (size int, err error) {
	parts := bufio.NewWriterSize(w, w.size)
	compressor := s2.NewWriter(parts, s2.WriterConcurrency(1), s2.WriterBlockSize(64<<10))
	n, err := content.WriteTo(compressor)
	return int(n), cmp.Or(err, compressor.Close(), parts.Flush())
}

func (w partWriter) Write(data []byte) (int, error) {
	for part := range slices.Chunk(data, w.size) {
		if err := w.send(w.stream.Message(w.subject, part)); err != nil {
			return 0, err
		}
	}
	return len(data), nil
}

// send makes one attempt only, since a second could store a part twice. It may use the headroom, because a
// snapshot is how a full store shrinks.
func (w partWriter) send(msg *nats.Msg) error {
	ctx, cancel := context.WithTimeout(w.ctx, store.RetryTimeout)
	defer cancel()
	_, err := w.stream.WriteReserved(ctx, msg)
	return err
}
