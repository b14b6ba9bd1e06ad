package document

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"
	"unicode/utf8"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// importTimeout is long because a whole document is one entry of the log.
const importTimeout = 5 * time.Minute

// ErrExists means that an import found a document that has been written to, and changed nothing.
var ErrExists = errors.New("the store already holds a document")

// Largest is the size of the largest document that one atomic batch can import, and so that a backup can restore.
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
	for {
		if err := d.Sync(ctx); err != nil {
			return err
		}
		base := d.position()
		if d.Written() {
			return ErrExists
		}
		position, err := d.log.Write(ctx, d.entryAfter(base, []Change{{Value: root}}, "")...)
		if err == nil {
			return d.await(ctx, position)
		}
		if !errors.Is(err, store.ErrConflict) || !d.Shared() {
			return err
		}
	}
}

// Export returns the whole document as JSON on one line, or nil if it was never written. It can nest twice
// as deep as a client's message: a path and a value each have that limit.
func Export(ctx context.Context, s *store.Store) (io.Reader, error) {
	if exists, err := log.MayExist(ctx, s, logKind); !exists {
		return nil, err
	}
	d, err := open(ctx, s)
	if err != nil {
		return nil, fmt.Errorf("read the document: %w", err)
	}
	if !d.Written() {
		return nil, nil //nolint:nilnil // There is nothing to export, which is no failure.
	}
	return tree.NewReader(d.Root()), nil
}

// Import is [Document.Import] for JSON, such as that of [Export]. It does not apply --max-document-bytes.
func Import(ctx context.Context, s *store.Store, text []byte) error {
	if !utf8.Valid(text) || !json.Valid(text) {
		return errors.New("the document is not valid JSON in UTF-8")
	}
	root, err := tree.Parse(string(text))
	if err != nil {
		return err
	}
	d, err := open(ctx, s)
	if err != nil {
		return fmt.Errorf("open the document: %w", err)
	}
	d.maxBytes = root.Size()
	return d.Import(ctx, root)
}
