package store

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
)

// importTimeout is long because a whole document is one entry of the log.
const importTimeout = 5 * time.Minute

// ErrDocumentExists means that an import found a document that has been written to, and changed nothing.
var ErrDocumentExists = errors.New("the store already holds a document")

// LargestDocument is what one atomic batch can import, and so what a backup can restore.
const LargestDocument = 960 << 20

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
			return ErrDocumentExists
		}
		msgs[0].Header.Set(jetstream.ExpectedLastSeqHeader, strconv.FormatUint(version.position, 10))
		position, err := d.appendOnce(ctx, msgs)
		if err == nil {
			return d.await(ctx, position)
		}
		if !errors.Is(err, ErrConflict) {
			return err
		}
	}
}

// ExportDocument returns the whole document as JSON on one line, or nil if it was never written. It can nest twice
// as deep as a client's message: a path and a value each have that limit.
func (s *Store) ExportDocument(ctx context.Context) (io.Reader, error) {
	d, err := s.OpenDocument(ctx, 0)
	if err != nil {
		return nil, err
	}
	defer d.close()
	if !d.Written() {
		return nil, nil //nolint:nilnil // There is nothing to export, which is no failure.
	}
	return tree.NewReader(d.Root()), nil
}

// ImportDocument is [Document.Import] for JSON, such as that of [Store.ExportDocument], and whatever
// --max-document-bytes was.
func (s *Store) ImportDocument(ctx context.Context, text []byte) error {
	if !utf8.Valid(text) || !json.Valid(text) {
		return errors.New("the document is not valid JSON in UTF-8")
	}
	root, err := tree.Parse(string(text))
	if err != nil {
		return err
	}
	d, err := s.OpenDocument(ctx, root.Size())
	if err != nil {
		return err
	}
	defer d.close()
	return d.Import(ctx, root)
}
