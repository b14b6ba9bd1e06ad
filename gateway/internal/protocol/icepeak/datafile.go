package icepeak

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"

	"github.com/signalbox-gateway/signalbox/codec/icepeak"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
)

// loadedNote names the store's record of the data file that was loaded: its fingerprint.
const loadedNote = "data-file"

// LoadDataFile makes Icepeak's data file, with its journal, the document of a store that has none yet. It only
// reads the files, and stores all of them or nothing.
func LoadDataFile(ctx context.Context, doc *document.Document, notes *meta.Meta, name string, log *slog.Logger) error {
	log = log.With("file", name)
	if doc.Written() {
		return reportSkipped(ctx, notes, name, log)
	}
	root, err := readDataFile(name, log)
	if err != nil {
		return err
	}
	if !root.Exists() {
		// The store stays unwritten, so a mistyped name can still be put right.
		log.Warn("the data file is missing or empty: starting with {}")
		return nil
	}
	switch err = doc.Import(ctx, root); {
	case errors.Is(err, document.ErrExists):
		log.Info("another node has just written the document: the data file is not loaded")
		return nil
	case err != nil:
		return fmt.Errorf("load %s: %w", name, err)
	}
	log.Info("loaded the data file: from now on changes go to the store, not to the file", "bytes", doc.Root().Size())
	return notes.UpdateNote(ctx, loadedNote, func([]byte) []byte { return fingerprint(name) })
}

// reportSkipped warns of a data file whose content never reached the store.
func reportSkipped(ctx context.Context, notes *meta.Meta, name string, log *slog.Logger) error {
	loaded, err := notes.Note(ctx, loadedNote)
	if err != nil {
		return err
	}
	if present := fingerprint(name); present == nil || bytes.Equal(present, loaded) {
		log.Info("the store already holds a document: the data file is not loaded")
		return nil
	}
	log.Warn("the data file is not loaded, because the store already holds a document, and the store has no record of " +
		"having loaded this file. To load it, start with a new --data-dir or --nats-prefix, or PUT the file to the " +
		"document's root, which replaces the document. If the file was loaded before, leave out --data-file")
	return nil
}

// fingerprint returns a hash of the data file and its journal, and nil if neither has anything to read.
func fingerprint(name string) []byte {
	hash, size := sha256.New(), int64(0)
	for _, name := range []string{name, name + ".journal"} {
		if file, err := os.Open(name); err == nil {
			n, _ := io.Copy(hash, file) // what cannot be read makes the file look different
			size += n
			_ = file.Close() // opened for reading only
		}
	}
	if size == 0 {
		return nil
	}
	return hash.Sum(nil)
}

// readDataFile returns an absent value if neither file has anything in it.
func readDataFile(name string, log *slog.Logger) (root tree.Value, err error) {
	data, err := readIfPresent(name)
	if err != nil {
		return root, err
	}
	if root, err = parseValue(data, jsonscan.MaxDepth); err != nil && !errors.Is(err, icepeak.ErrEmpty) {
		return root, fmt.Errorf("data file %s: %w", name, err)
	}
	name += ".journal"
	if data, err = readIfPresent(name); err != nil {
		return root, err
	}
	if root, err = replayJournal(root, data, log); err != nil {
		return root, fmt.Errorf("journal %s: %w", name, err)
	}
	return root, nil
}

func replayJournal(root tree.Value, journal []byte, log *slog.Logger) (tree.Value, error) {
	lines, torn, err := icepeak.ParseJournal(journal)
	if err != nil {
		return root, err
	}
	if torn {
		log.Warn("the journal's last line breaks off, as after a crash: it is left out")
	}
	for i, line := range lines {
		change := document.Change{Path: line.Path}
		if line.Value != nil {
			if change.Value, err = tree.Parse(string(line.Value)); err != nil {
				return root, fmt.Errorf("change %d: %w", i+1, err)
			}
		}
		root, _ = change.Apply(root.Or(tree.EmptyObject))
	}
	return root, nil
}

func readIfPresent(name string) ([]byte, error) {
	data, err := os.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

// parseValue reads a data file or the body of a PUT.
func parseValue(data []byte, limit jsonscan.Depth) (tree.Value, error) {
	text, err := icepeak.ParseValue(data, limit)
	if err != nil {
		return tree.Value{}, err
	}
	return tree.Parse(string(text))
}
