package store

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// sampleBackup has some of everything, with a document too large for one NATS message.
func sampleBackup(t *testing.T) []byte {
	var file bytes.Buffer
	w, err := backup.NewWriter(&file, time.Now())
	err = errors.Join(err, w.LastNode(7),
		w.Document(strings.NewReader(`{"a":"`+strings.Repeat("x", 3<<19)+`","n":12345678901234567890}`)),
		w.Subscriber(backup.Subscriber{ID: "s", Owner: "ann", Expires: time.Unix(2e9, 0).UTC(), Topics: []string{"a.b", "*"}}))
	for i := range uint64(2 * maxBatch) {
		err = errors.Join(err, w.Message(backup.Message{Queue: []string{"a.b", "🚦"}[i%2], Nonce: i / 2, Body: []byte(`{"k": 1}`)}))
	}
	_, closeErr := w.Close()
	if err := errors.Join(err, closeErr); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func mustRestore(t *testing.T, opts Options, file []byte) {
	t.Helper()
	if _, err := Restore(t.Context(), opts, bytes.NewReader(file)); err != nil {
		t.Fatal(err)
	}
}

// wantBackup checks that a store's backup has the data of want, and returns it.
func wantBackup(t *testing.T, opts Options, want []byte) []byte {
	t.Helper()
	var file bytes.Buffer
	if _, err := Backup(t.Context(), opts, &file); err != nil {
		t.Fatal(err)
	}
	data := func(file []byte) []byte { // without the header, the node counter and the checksum
		return file[bytes.Index(file, []byte(`{"document"`)):bytes.Index(file, []byte(`{"sha256"`))]
	}
	if !bytes.Equal(data(file.Bytes()), data(want)) {
		t.Fatalf("the backup has %d bytes of data that differ from the %d restored", len(data(file.Bytes())), len(data(want)))
	}
	return file.Bytes()
}

func TestABackupMovesEverythingFromEmbeddedToACluster(t *testing.T) {
	t.Parallel()
	embedded, file := Options{DataDir: t.TempDir()}, sampleBackup(t)
	mustRestore(t, embedded, file)
	file = wantBackup(t, embedded, file)
	// The old deployment goes on for a while after its backup.
	lastID, err := mustOpen(t, embedded).NextNodeID(t.Context())
	if err != nil || lastID <= 7 {
		t.Fatalf("node id %d, %v", lastID, err)
	}

	clustered := Options{Conn: natstest.Cluster(t).Connect()}
	mustRestore(t, clustered, file)
	wantBackup(t, clustered, file)
	q := mustOpenQueues(t, clustered)
	if id, err := q.store.NextNodeID(t.Context()); id <= lastID || err != nil {
		t.Errorf("node id %d after %d, %v", id, lastID, err)
	}
	if err := appendNow(q, "a.b", maxBatch, "{}"); err != nil {
		t.Error(err)
	}
	clustered.Prefix = "mistyped"
	if _, err := Backup(t.Context(), clustered, io.Discard); !errors.Is(err, ErrNotFound) {
		t.Errorf("backup of another prefix: %v", err)
	}
}

func TestABadFileOrAMissingStoreCreatesNothing(t *testing.T) {
	opts, file := Options{DataDir: filepath.Join(t.TempDir(), "data")}, sampleBackup(t)
	if _, err := Restore(t.Context(), opts, bytes.NewReader(file[:len(file)-100])); !errors.Is(err, backup.ErrCut) {
		t.Errorf("restore: %v", err)
	}
	if _, err := Backup(t.Context(), opts, io.Discard); !errors.Is(err, ErrNotFound) {
		t.Errorf("backup: %v", err)
	}
	if _, err := os.Stat(opts.DataDir); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the directory: %v", err)
	}
}

func TestRestoreNeverMixesWithData(t *testing.T) {
	file := sampleBackup(t)
	for what, fill := range map[string]func(Options) *Store{
		"queues": func(opts Options) *Store {
			q := mustOpenQueues(t, opts)
			appendAll(t, q, []string{"q"})
			return q.store
		},
		"subscribers": func(opts Options) *Store {
			m := mustOpenSubscribers(t, opts, 0)
			mustPutSubscriber(t, m, Subscriber{ID: "s"})
			return m.store
		},
		"document": func(opts Options) *Store {
			s := mustOpen(t, opts)
			if err := s.ImportDocument(t.Context(), []byte("1")); err != nil {
				t.Fatal(err)
			}
			return s
		},
	} {
		opts := Options{DataDir: t.TempDir()}
		fill(opts).Close()
		if _, err := Restore(t.Context(), opts, bytes.NewReader(file)); !errors.Is(err, ErrNotEmpty) || !strings.Contains(err.Error(), what) {
			t.Errorf("over %s: %v", what, err)
		}
		if id, err := mustOpen(t, opts).NextNodeID(t.Context()); id != 1 || err != nil {
			t.Errorf("over %s: node id %d, %v", what, id, err)
		}
	}
}

// failsSecondRead is a file that can be checked, and then fails shortly before its end.
type failsSecondRead struct {
	io.Reader
	file []byte
}

func (f *failsSecondRead) Seek(_ int64, whence int) (int64, error) {
	if whence == io.SeekStart {
		f.Reader = io.MultiReader(bytes.NewReader(f.file[:len(f.file)-5000]), iotest.ErrReader(os.ErrClosed))
	}
	return 0, nil
}

func TestAnInterruptedRestoreIsNotServedAndCanBeFinished(t *testing.T) {
	opts, file := Options{DataDir: t.TempDir()}, sampleBackup(t)
	if _, err := Restore(t.Context(), opts, &failsSecondRead{bytes.NewReader(file), file}); !errors.Is(err, os.ErrClosed) {
		t.Fatalf("restore: %v", err)
	}
	wantRefusal(t, opts, ErrHalfRestored, "run it again")
	mustRestore(t, opts, file)
	wantBackup(t, opts, file)
}
