package icepeak

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/icepeak"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
)

// loadedNote names the store's record of the data file that was loaded: its fingerprint.
const loadedNote = "data-file"

// LoadDataFile makes Icepeak's data file, with its journal, the document of a store that has none yet. It only
// reads the files, and stores all of them or nothing. It fails unless they have been loaded, by now or earlier.
func LoadDataFile(ctx context.Context, doc *document.Document, notes *meta.Meta, name string, log *slog.Logger) error {
	log = log.With("file", name)
	if doc.Written() {
		return checkLoaded(ctx, doc, notes, name, log)
	}
	root, err := readDataFile(name, log)
	if err != nil {
		return err
	}
	if !root.Exists() {
		log.Info("the data file is empty, as Icepeak creates it: starting with {}")
		return nil
	}
	err = doc.Import(ctx, root)
	if errors.Is(err, document.ErrExists) { // another node was quicker
		return checkLoaded(ctx, doc, notes, name, log)
	}
	if err != nil {
		return fmt.Errorf("load %s: %w", name, err)
	}
	log.Info("loaded the data file: from now on changes go to the store, not to the file", "bytes", doc.Root().Size())
	return noteLoaded(ctx, notes, name)
}

func noteLoaded(ctx context.Context, notes *meta.Meta, name string) error {
	return notes.UpdateNote(ctx, loadedNote, func([]byte) []byte { return fingerprint(name) })
}

// checkLoaded refuses a data file whose content never reached the store, which has a document.
func checkLoaded(ctx context.Context, doc *document.Document, notes *meta.Meta, name string, log *slog.Logger) error {
	loaded, err := awaitNote(ctx, doc, notes)
	if err != nil {
		return err
	}
	present := fingerprint(name)
	if loaded != nil && (present == nil || bytes.Equal(present, loaded)) { // a loaded file may be removed
		log.Info("the store already holds a document: the data file is not loaded")
		return nil
	}
	root, err := readDataFile(name, log)
	if err != nil || !root.Exists() {
		return err
	}
	if bytes.Equal(root.Append(nil), doc.Root().Append(nil)) { // its loader died before the note, or a backup was restored
		return noteLoaded(ctx, notes, name)
	}
	return fmt.Errorf("--data-file %s cannot be loaded: the store holds another document, and no record of this file. "+
		"To keep that document, leave out --data-file. To load the file, start with a new --data-dir or --nats-prefix", name)
}

// awaitNote returns the record of the loaded file, or nil. In a cluster it gives a node that has just imported the
// document time to write that.
func awaitNote(ctx context.Context, doc *document.Document, notes *meta.Meta) ([]byte, error) {
	const patience, interval = 10 * time.Second, 50 * time.Millisecond
	deadline := time.Now().Add(patience)
	for {
		loaded, err := notes.Note(ctx, loadedNote)
		if err != nil || loaded != nil || !doc.Shared() || time.Now().After(deadline) {
			return loaded, err
		}
		time.Sleep(interval)
	}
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
	data, err := os.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return root, fmt.Errorf("--data-file %s does not exist: correct the name, or leave out the flag if there is nothing to load", name)
	}
	if err != nil {
		return root, fmt.Errorf("--data-file: %w", err)
	}
	root, err = parseValue(data, jsonscan.MaxDepth)
	if err != nil && !errors.Is(err, jsonscan.ErrEmpty) {
		return root, fmt.Errorf("data file %s: %w", name, err)
	}
	journal, err := os.ReadFile(name + ".journal")
	if err == nil {
		root, err = replayJournal(root, journal, log)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return root, fmt.Errorf("journal %s.journal: %w", name, err)
	}
	return root, nil
}

func replayJournal(root tree.Value, journal []byte, log *slog.Logger) (tree.Value, error) {
	lines, torn, err := icepeak.ParseJournal(journal)
	if torn {
		log.Warn("the journal's last line breaks off, as after a crash: it is left out")
	}
	for i, line := range lines { // none after an error
		change := document.Change{Path: line.Path}
		if line.Value != nil {
			change.Value, err = tree.Parse(string(line.Value))
		}
		if err != nil {
			return root, fmt.Errorf("change %d: %w", i+1, err)
		}
		root, _ = change.Apply(cmp.Or(root, tree.EmptyObject))
	}
	return root, err
}

// parseValue reads a data file or the body of a PUT.
func parseValue(data []byte, limit jsonscan.Depth) (tree.Value, error) {
	text, err := icepeak.ParseValue(data, limit)
	if err != nil {
		return tree.Value{}, err
	}
	return tree.Parse(string(text))
}
