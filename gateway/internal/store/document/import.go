package document

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
)

// importTimeout is long because a whole document is one entry of the log.
const importTimeout = 5 * time.Minute

// ErrExists means that an import found a document that has been written to, and changed nothing.
var ErrExists = errors.New("the store already holds a document")

// Largest is what one atomic batch can import, and so what a backup can restore.
const Largest = 960 << 20

// Written reports whether the document has ever been changed, as far as this node has read.
func (d *Document) Written() bool { return d.latest.Load().root.Exists() }

// Import makes root the document, whole or not at all, unless any node has written to it.
func (d *Document) Import(ctx context.Context, root tree.Value) error {
	if root.Size() > d.maxBytes {
		return d.tooLarge()
	}
	ctx, cancel := context.WithTimeout(ctx, importTimeout)
	defer cancel()
	msgs := d.entryMessages([]Change{{Value: root}})
	for {
		// A write of nothing brings this node to the log's end, also past the remains of an import that crashed.
		if err := d.submit(ctx, nil); err != nil {
			return err
		}
		version := d.latest.Load()
		if version.root.Exists() {
			return ErrExists
		}
		msgs[0].Header.Set(jetstream.ExpectedLastSeqHeader, strconv.FormatUint(version.position, 10))
		position, err := d.appendOnce(ctx, msgs)
		if err == nil {
			return d.await(ctx, position)
		}
		if !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
}

// Export returns the whole document as JSON on one line, or nil if it was never written. It can nest twice
// as deep as a client's message: a path and a value each have that limit.
func Export(ctx context.Context, s *store.Store) (io.Reader, error) {
	d, err := Open(ctx, s, 0)
	if err != nil {
		return nil, err
	}
	defer d.close()
	if !d.Written() {
		return nil, nil //nolint:nilnil // There is nothing to export, which is no failure.
	}
	return tree.NewReader(d.Root()), nil
}

// Import is [Document.Import] for JSON, such as that of [Export], and whatever
// --max-document-bytes was.
func Import(ctx context.Context, s *store.Store, text []byte) error {
	if !utf8.Valid(text) || !json.Valid(text) {
		return errors.New("the document is not valid JSON in UTF-8")
	}
	root, err := tree.Parse(string(text))
	if err != nil {
		return err
	}
	d, err := Open(ctx, s, root.Size())
	if err != nil {
		return err
	}
	defer d.close()
	return d.Import(ctx, root)
}
