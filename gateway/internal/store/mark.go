package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/nats-io/nats-server/v2/server"
)

// A Mark is a file beside the embedded server's own that holds a stream's last acknowledged sequence. JetStream
// recovers from a cut or missing file by dropping what it cannot read; the mark is how the store notices.
//
// A mark is never synced: after a power cut it may lag the stream, which is harmless. The nil Mark checks nothing.
type Mark struct {
	file *os.File

	mu  sync.Mutex
	seq uint64
}

// MarkSuffix follows a stream's name in the name of its mark.
const MarkSuffix = ".mark"

// HasStream reports whether a data directory may hold the named stream. It changes nothing. A mark alone cannot tell, as
// an operator deletes it to accept a loss.
func HasStream(dataDir, stream string) bool {
	files := filepath.Join(dataDir, server.JetStreamStoreDir, server.DEFAULT_GLOBAL_ACCOUNT, "streams", stream)
	return slices.ContainsFunc([]string{files, filepath.Join(dataDir, stream+MarkSuffix)}, func(name string) bool {
		_, err := os.Stat(name)
		return !errors.Is(err, fs.ErrNotExist)
	})
}

func markText(seq uint64) []byte { return fmt.Appendf(nil, "%020d\n", seq) }

// OpenMark opens the mark in the named file, which starts at initial if it is new. An external NATS has none, and gives nil.
func (s *Store) OpenMark(file string, initial uint64) (*Mark, error) {
	if s.Shared() {
		return nil, nil //nolint:nilnil // The nil Mark checks nothing.
	}
	name := filepath.Join(s.DataDir, file)
	text, err := s.embedded.dir.readOrCreate(name, markText(initial))
	if err != nil {
		return nil, err
	}
	m := &Mark{}
	m.seq, err = strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64)
	if err != nil || len(text) != len(markText(0)) {
		return nil, fmt.Errorf("%w: %s is unreadable; delete it to start without its check for lost writes", ErrDamaged, name)
	}
	m.file, err = os.OpenFile(name, os.O_WRONLY, 0)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(s.ctx, func() { _ = m.file.Close() }) // a mark may lag
	return m, nil
}

// Check fails if a stream that ends at last has lost acknowledged writes.
func (m *Mark) Check(last uint64) error {
	if last >= m.Value() {
		return nil
	}
	return fmt.Errorf("%w: it ends at write %d, but write %d was acknowledged; %s", ErrDamaged, last, m.Value(), m.Remedy())
}

// Value returns the number in the file.
func (m *Mark) Value() uint64 {
	if m == nil {
		return 0
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.seq
}

// Remedy tells the operator what to do when a check against the mark has failed.
func (m *Mark) Remedy() string {
	return "restore a backup into a new directory, or delete " + m.file.Name() + " to accept the loss"
}

// Advance raises the mark to seq.
func (m *Mark) Advance(seq uint64) { m.move(seq, false) }

// Set moves the mark to seq, also backwards, for a caller that has dealt with a loss itself.
func (m *Mark) Set(seq uint64) { m.move(seq, true) }

func (m *Mark) move(seq uint64, backwards bool) {
	if m == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if seq > m.seq || backwards && seq < m.seq {
		m.seq = seq
		_, _ = m.file.WriteAt(markText(seq), 0) // the write itself is stored, and a mark may lag
	}
}
