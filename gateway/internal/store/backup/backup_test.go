package backup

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

	format "github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/queues"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

// sampleBackup has some of everything, with a document too large for one NATS message.
func sampleBackup(t *testing.T) []byte {
	var file bytes.Buffer
	w, err := format.NewWriter(&file, format.Version, time.Now())
	err = errors.Join(err, w.LastNode(7),
		w.Document(strings.NewReader(`{"a":"`+strings.Repeat("x", 3<<19)+`","n":12345678901234567890}`)),
		w.Subscriber(format.Subscriber{
			ID: "s", Owner: "ann", Expires: time.Unix(2e9, 0).UTC(), Topics: []string{"a.b", "*"}, Info: `{"n":1}`,
			Issued: time.Unix(1e9, 0).UTC(), Admin: true,
		}))
	for i := range uint64(2 * log.MaxBatch) {
		err = errors.Join(err, w.Message(format.Message{Queue: []string{"a.b", "🚦"}[i%2], Nonce: i / 2, Body: []byte(`{"k": 1}`)}))
	}
	_, closeErr := w.Close()
	if err := errors.Join(err, closeErr); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

// nextNodeID opens a store as a gateway does, draws an id, and closes it.
func nextNodeID(t *testing.T, opts store.Options) (uint64, error) {
	s := storetest.Open(t, opts)
	defer s.Close()
	m, err := meta.Open(t.Context(), s)
	if err != nil {
		return 0, err
	}
	return m.RaiseNodeCounter(t.Context(), 1)
}

func appendNow(t *testing.T, s *store.Store, queue string, nonce uint64) error {
	q, err := queues.Open(t.Context(), s, 0)
	result := make(chan error, 1)
	if err == nil {
		err = q.Append(nil, &queues.Message{Queue: queue, Nonce: nonce, Body: []byte("{}")}, func(err error) { result <- err })
	}
	if err != nil {
		return err
	}
	return <-result
}

func mustRestore(t *testing.T, opts store.Options, file []byte) {
	t.Helper()
	if _, err := Restore(t.Context(), opts, history.Options{}, bytes.NewReader(file)); err != nil {
		t.Fatal(err)
	}
}

// wantBackup checks that a store's backup has the data of want, and returns it.
func wantBackup(t *testing.T, opts store.Options, want []byte) []byte {
	t.Helper()
	var file bytes.Buffer
	if _, err := Write(t.Context(), opts, &file, Options{}); err != nil {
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
	embedded, file := store.Options{DataDir: t.TempDir()}, sampleBackup(t)
	mustRestore(t, embedded, file)
	file = wantBackup(t, embedded, file)
	// The old deployment goes on for a while after its backup.
	lastID, err := nextNodeID(t, embedded)
	if err != nil || lastID <= 7 {
		t.Fatalf("node id %d, %v", lastID, err)
	}

	clustered := store.Options{Conn: natstest.Cluster(t).Connect()}
	mustRestore(t, clustered, file)
	wantBackup(t, clustered, file)
	if id, err := nextNodeID(t, clustered); id <= lastID || err != nil {
		t.Errorf("node id %d after %d, %v", id, lastID, err)
	}
	if err := appendNow(t, storetest.Open(t, clustered), "a.b", log.MaxBatch); err != nil {
		t.Error(err)
	}
	clustered.Prefix = "mistyped"
	if _, err := Write(t.Context(), clustered, io.Discard, Options{}); !errors.Is(err, store.ErrNotFound) {
		t.Errorf("backup of another prefix: %v", err)
	}
}

func TestABadFileOrAMissingStoreCreatesNothing(t *testing.T) {
	opts, file := store.Options{DataDir: filepath.Join(t.TempDir(), "data")}, sampleBackup(t)
	if _, err := Restore(t.Context(), opts, history.Options{}, bytes.NewReader(file[:len(file)-100])); !errors.Is(err, format.ErrCut) {
		t.Errorf("restore: %v", err)
	}
	if _, err := Write(t.Context(), opts, io.Discard, Options{}); !errors.Is(err, store.ErrNotFound) {
		t.Errorf("backup: %v", err)
	}
	if _, err := os.Stat(opts.DataDir); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the directory: %v", err)
	}
}

func TestRestoreNeverMixesWithData(t *testing.T) {
	file := sampleBackup(t)
	for what, fill := range map[string]func(*store.Store) error{
		"queues": func(s *store.Store) error { return appendNow(t, s, "q", 0) },
		"subscribers": func(s *store.Store) error {
			m, err := subscribers.Open(t.Context(), s, 0)
			if err == nil {
				_, err = m.Put(t.Context(), subscribers.Subscriber{ID: "s"})
			}
			return err
		},
		"document": func(s *store.Store) error { return document.Import(t.Context(), s, []byte("1")) },
	} {
		opts := store.Options{DataDir: t.TempDir()}
		s := storetest.Open(t, opts)
		if err := fill(s); err != nil {
			t.Fatal(err)
		}
		s.Close()
		if _, err := Restore(t.Context(), opts, history.Options{}, bytes.NewReader(file)); !errors.Is(err, ErrNotEmpty) || !strings.Contains(err.Error(), what) {
			t.Errorf("over %s: %v", what, err)
		}
		if id, err := nextNodeID(t, opts); id != 1 || err != nil {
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
	opts, file := store.Options{DataDir: t.TempDir()}, sampleBackup(t)
	if _, err := Restore(t.Context(), opts, history.Options{}, &failsSecondRead{bytes.NewReader(file), file}); !errors.Is(err, os.ErrClosed) {
		t.Fatalf("restore: %v", err)
	}
	if _, err := nextNodeID(t, opts); !errors.Is(err, meta.ErrHalfRestored) {
		t.Fatalf("open: %v", err)
	}
	mustRestore(t, opts, file)
	wantBackup(t, opts, file)
}

func TestProgressIsToldOnceForAPageAndAtTheEnd(t *testing.T) {
	t.Parallel()
	opts := store.Options{DataDir: t.TempDir()}
	mustRestore(t, opts, sampleBackup(t))
	var calls, last uint64
	_, err := Write(t.Context(), opts, io.Discard, Options{Progress: func(done, _ uint64) { calls, last = calls+1, done }})
	if err != nil || last != 2*log.MaxBatch || calls > last/log.PageRecords+1 {
		t.Errorf("%d calls, the last with %d: %v", calls, last, err)
	}
}
