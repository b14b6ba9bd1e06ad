package icepeak

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"

	"github.com/signalbox-gateway/signalbox/codec/icepeak"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
)

// LoadDataFile makes Icepeak's data file, with its journal, the document of a store that has none yet. It only
// reads the files, and stores all of them or nothing.
func LoadDataFile(ctx context.Context, stored *document.Document, name string, log *slog.Logger) error {
	log = log.With("file", name)
	err := document.ErrExists
	if !stored.Written() {
		var root tree.Value
		if root, err = readDataFile(name, log); err != nil {
			return err
		}
		if !root.Exists() {
			// The store stays unwritten, so a mistyped name can still be put right.
			log.Warn("the data file is missing or empty: starting with {}")
			return nil
		}
		err = stored.Import(ctx, root)
	}
	switch {
	case errors.Is(err, document.ErrExists):
		log.Info("the store already holds a document: the data file is not loaded")
	case err != nil:
		return fmt.Errorf("load %s: %w", name, err)
	default:
		log.Info("loaded the data file: from now on changes go to the store, not to the file", "bytes", stored.Root().Size())
	}
	return nil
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
