package document

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

func (d *Document) newCompactor() *log.Compactor {
	return log.NewCompactor(d.snapshots, log.CompactRules{
		Name: "the document", Size: func() int { return d.Root().Size() }, Capture: d.capture,
		TrimDelay: 250 * time.Millisecond, WritesWait: true,
	})
}

// capture returns the present version. Writers and readers go on while it is stored, since a version never changes.
func (d *Document) capture(ctx context.Context) (uint64, io.WriterTo, error) {
	err := d.follower.Sync(ctx) // never snapshot a copy with writes that NATS has lost
	version := d.latest.Load()
	return version.position, bufio.NewReader(tree.NewReader(version.root)), err
}

// loadSnapshot jumps to the latest snapshot if that is ahead of position, and returns the position reached.
func (r *replayer) loadSnapshot(ctx context.Context, position uint64) (uint64, error) {
	if latest, err := r.snapshots.Latest(ctx); err != nil || latest.Position <= position {
		return position, err
	}
	var root tree.Value
	latest, err := r.snapshots.Load(ctx, func(s log.Snapshot, content io.Reader) error {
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
	if err != nil || latest.Position <= position {
		return position, err
	}
	r.jump(latest.Position, root)
	return latest.Position, nil
}
