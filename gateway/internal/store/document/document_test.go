package document

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func openTestDocument(t testing.TB, opts store.Options, maxBytes int) *Document {
	t.Helper()
	d, err := Open(t.Context(), storetest.Open(t, opts), maxBytes)
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func putKey(t testing.TB, d *Document, key, value string) {
	t.Helper()
	if err := d.Write(t.Context(), Change{Path: []string{key}, Value: tree.Text(value)}); err != nil {
		t.Error(err)
	}
}

// noise returns a JSON string that does not compress.
func noise(size int) string {
	raw := make([]byte, size/2)
	rand.Read(raw)
	return fmt.Sprintf(`"%x"`, raw)
}

// forceSnapshot takes a snapshot and trims, due or not.
func forceSnapshot(t *testing.T, d *Document) {
	t.Helper()
	if err := d.compactor.Compact(t.Context(), true); err != nil {
		t.Fatal(err)
	}
}

func storedFiles(dir, suffix string) (files []string, size int64) {
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, suffix) {
			return nil // trimmed meanwhile
		}
		if info, err := entry.Info(); err == nil && info.Size() > 0 {
			files, size = append(files, path), size+info.Size()
		}
		return nil
	})
	return files, size
}

func TestDiskUseFollowsTheDocumentNotItsHistory(t *testing.T) {
	opts := store.Options{DataDir: t.TempDir()}
	d := openTestDocument(t, opts, 0)
	value := noise(1500 << 10) // more than one message holds
	for i := range 30 {
		putKey(t, d, "large", value)
		putKey(t, d, "count", strconv.Itoa(i))
	}
	storetest.Await(t, "45 MB of history to be trimmed", func() bool {
		_, size := storedFiles(opts.DataDir, ".blk")
		return size < 20<<20
	})
	d.store.Close()
	if got := openTestDocument(t, opts, 0).Root().String(); got != `{"count":29,"large":`+value+`}` {
		t.Errorf("after a restart: %.40s, %d bytes", got, len(got))
	}
}

func TestConcurrentWritesShareAnEntry(t *testing.T) {
	d := openTestDocument(t, store.Options{DataDir: t.TempDir()}, 0)
	var writers sync.WaitGroup
	d.applying.Lock() // the first entry cannot finish, so the other writes queue up
	writers.Go(func() { putKey(t, d, "first", "1") })
	storetest.Await(t, "the first entry", func() bool {
		state, _ := d.log.State(t.Context())
		return state.LastSeq == 1
	})
	for i := range 64 {
		writers.Go(func() { putKey(t, d, strconv.Itoa(i), "1") })
	}
	storetest.Await(t, "the writes to queue", func() bool { return d.writer.Waiting() == 64 })
	d.applying.Unlock()
	writers.Wait()
	if position := d.latest.Load().position; position != 2 || !d.Root().Get("63").Exists() {
		t.Errorf("65 writes took %d entries", position)
	}
}

func TestTheDocumentCanShrinkButNotGrowPastItsLimit(t *testing.T) {
	opts := store.Options{DataDir: t.TempDir()}
	d := openTestDocument(t, opts, len(`{"a":1,"b":2}`))
	putKey(t, d, "a", "1")
	putKey(t, d, "b", "2")
	err := d.Write(t.Context(), Change{Path: []string{"b"}, Value: tree.Text("22")})
	if !errors.Is(err, store.ErrFull) || !strings.Contains(err.Error(), "13 bytes") || d.Root().String() != `{"a":1,"b":2}` {
		t.Errorf("got %v and %s", err, d.Root())
	}
	d.store.Close()
	d = openTestDocument(t, opts, 2)
	if err := d.Write(t.Context(), Change{Path: []string{"b"}}); err != nil || d.Root().String() != `{"a":1}` {
		t.Errorf("a delete above the limit: got %v and %s", err, d.Root())
	}
}

func TestAnEntryThatACrashCutShortIsLeftOut(t *testing.T) {
	opts := store.Options{DataDir: t.TempDir()}
	d := openTestDocument(t, opts, 0)
	msgs := d.entryMessages([]Change{{Value: tree.Text(noise(2 << 20))}})
	if _, err := d.log.Write(t.Context(), msgs[0]); err != nil {
		t.Fatal(err)
	}
	d.store.Close()
	d = openTestDocument(t, opts, 0)
	if err := d.Import(t.Context(), tree.Text("1")); err != nil {
		t.Fatal(err)
	}
	d.store.Close()
	if got := openTestDocument(t, opts, 0).Root().String(); got != "1" {
		t.Errorf("got %.40s", got)
	}
}

func TestDamagedFilesGiveTheWholeDocumentOrARefusal(t *testing.T) {
	original := t.TempDir()
	d := openTestDocument(t, store.Options{DataDir: original}, 0)
	for i := range 20 {
		putKey(t, d, strconv.Itoa(i), noise(1000))
		if i == 10 {
			forceSnapshot(t, d)
		}
	}
	want := d.Root().String()
	d.store.Close()

	flip := func(data []byte, at int) []byte { data[at] ^= 1; return data }
	damages := map[string]func([]byte) []byte{
		"emptied":        func([]byte) []byte { return nil },
		"halved":         func(data []byte) []byte { return data[:len(data)/2] },
		"one byte short": func(data []byte) []byte { return data[:len(data)-1] },
		"flipped early":  func(data []byte) []byte { return flip(data, len(data)/4) },
		"flipped late":   func(data []byte) []byte { return flip(data, len(data)-100) },
		"deleted":        nil,
	}
	for _, kind := range []string{"_document", "_snapshots"} {
		for name, damage := range damages {
			for _, withIndex := range []bool{true, false} { // a clean stop leaves an index, and a crash may not
				t.Run(fmt.Sprint(kind, " ", name, " ", withIndex), func(t *testing.T) {
					dir := t.TempDir()
					if err := os.CopyFS(dir, os.DirFS(original)); err != nil {
						t.Fatal(err)
					}
					damageBlocks(t, dir, config.Default.NATS.Prefix+kind, damage, withIndex)
					for range 2 { // a refusal must not wear off
						s := storetest.Open(t, store.Options{DataDir: dir})
						d, err := Open(t.Context(), s, 0)
						if err == nil && d.Root().String() != want {
							t.Errorf("serves %d bytes of %d", d.Root().Size(), len(want))
						} else if err != nil && !errors.Is(err, store.ErrDamaged) {
							t.Errorf("refused for another cause: %v", err)
						}
						s.Close()
					}
				})
			}
		}
	}
}

func damageBlocks(t *testing.T, dir, stream string, damage func([]byte) []byte, withIndex bool) {
	blocks, _ := filepath.Glob(filepath.Join(dir, "jetstream", "*", "streams", stream, "msgs", "*.blk"))
	if len(blocks) == 0 {
		t.Fatal("found no file to damage")
	}
	if !withIndex {
		_ = os.Remove(filepath.Join(filepath.Dir(blocks[0]), "index.db"))
	}
	for _, block := range blocks {
		data, err := os.ReadFile(block)
		if damage == nil {
			err = os.Remove(block)
		} else if len(data) > 100 {
			err = os.WriteFile(block, damage(data), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

func TestTheDocumentMovesBetweenStoresButNeverOverAnother(t *testing.T) {
	t.Parallel()
	from := storetest.Open(t, store.Options{DataDir: t.TempDir()})
	to := storetest.Open(t, store.Options{Conn: natstest.Single(t).Connect()})
	if r, err := Export(t.Context(), from); r != nil || err != nil {
		t.Fatalf("a new store exports %v, %v", r, err)
	}
	if err := Import(t.Context(), from, []byte(`{"a":`)); err == nil {
		t.Error("imported half a document")
	}
	want := strings.Repeat(`{"a":`, 256) + noise(3<<20) + strings.Repeat("}", 256)
	text := []byte(want)
	for _, s := range []*store.Store{from, to} {
		if err := Import(t.Context(), s, text); err != nil {
			t.Fatal(err)
		}
		if err := Import(t.Context(), s, []byte("1")); !errors.Is(err, ErrExists) {
			t.Errorf("second import: %v", err)
		}
		r, err := Export(t.Context(), s)
		if err != nil {
			t.Fatal(err)
		}
		text, _ = io.ReadAll(r)
		if string(text) != want {
			t.Fatalf("exported %d bytes of %d", len(text), len(want))
		}
	}
}

func TestANodeThatMissedTheTrimmedLogCatchesUpFromTheSnapshot(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	writer := openTestDocument(t, store.Options{Conn: server.Connect()}, 0)
	behind := openTestDocument(t, store.Options{Conn: server.Connect()}, 0)
	var observed tree.Value
	behind.Observe(func(_ []string, root tree.Value) { observed = root })
	behind.applying.Lock()
	for i := range maxPendingAnnouncements + 10 {
		putKey(t, writer, strconv.Itoa(i), "1")
	}
	forceSnapshot(t, writer)
	behind.applying.Unlock()
	if err := behind.Sync(t.Context()); err != nil {
		t.Fatal(err)
	}
	if want := writer.Root().String(); behind.Root().String() != want || observed.String() != want {
		t.Errorf("has %d bytes and observed %d, of %d", behind.Root().Size(), observed.Size(), len(want))
	}
}

func TestAFullStoreRefusesWritesAndStillServesReads(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	d := openTestDocument(t, store.Options{Conn: server.Connect()}, 0)
	putKey(t, d, "a", "1")
	config := d.log.Config
	config.MaxBytes, config.Discard = 250, jetstream.DiscardNew
	if _, err := storetest.JetStream(t, d.store).UpdateStream(t.Context(), config); err != nil {
		t.Fatal(err)
	}
	if err := d.Write(t.Context(), Change{Value: tree.Text(noise(200))}); !errors.Is(err, store.ErrFull) {
		t.Errorf("write: %v", err)
	}
	for range 5 {
		if err := d.Sync(t.Context()); err != nil || d.Root().String() != `{"a":1}` {
			t.Errorf("read: %v, %s", err, d.Root())
		}
	}
}

func TestANodeStopsWhenNATSHasLostItsLog(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	d := openTestDocument(t, store.Options{Conn: server.Connect()}, 0)
	putKey(t, d, "a", "1")
	putKey(t, d, "a", "2")
	if err := storetest.JetStream(t, d.store).DeleteStream(t.Context(), d.log.Name); err != nil {
		t.Fatal(err)
	}
	fresh := openTestDocument(t, store.Options{Conn: server.Connect()}, 0)
	storetest.Await(t, "the idle node to notice", func() bool { return errors.Is(d.store.Err(), store.ErrDamaged) })
	for range 3 {
		putKey(t, fresh, "b", "1")
		if err := d.Write(t.Context(), Change{Value: tree.Null}); !errors.Is(err, store.ErrDamaged) {
			t.Errorf("write: %v", err)
		}
	}
	if err := d.Sync(t.Context()); !errors.Is(err, store.ErrDamaged) || d.Root().String() != `{"a":2}` {
		t.Errorf("read: %v, %s", err, d.Root())
	}
}

// ackLoser is a connection to NATS that breaks, once armed, in place of delivering the log's next acknowledgement.
type ackLoser struct {
	net.Conn
	armed *atomic.Bool
}

func (l ackLoser) Dial(network, address string) (_ net.Conn, err error) {
	l.Conn, err = net.Dial(network, address)
	return l, err
}

func (l ackLoser) Read(p []byte) (int, error) {
	n, err := l.Conn.Read(p)
	if bytes.Contains(p[:n], []byte(`_document","seq"`)) && l.armed.CompareAndSwap(true, false) {
		return 0, io.EOF
	}
	return n, err
}

func TestAWriteWhoseAcknowledgementIsLostIsAppliedOnce(t *testing.T) {
	t.Parallel()
	server := natstest.Single(t)
	for name, size := range map[string]int{"message": 10, "batch": 2 << 20} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var armed atomic.Bool
			nc, err := nats.Connect(server.URL(), nats.SetCustomDialer(ackLoser{armed: &armed}), nats.ReconnectWait(time.Millisecond))
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(nc.Close)
			d, applied := openTestDocument(t, store.Options{Conn: nc, Prefix: name}, 0), 0
			d.Observe(func(path []string, _ tree.Value) { applied += len(path) })
			armed.Store(true)
			putKey(t, d, "a", noise(size))
			if err := d.Sync(t.Context()); err != nil || armed.Load() || applied != 1 {
				t.Errorf("applied %d times; still armed: %v; %v", applied, armed.Load(), err)
			}
		})
	}
}

func TestAWriteThatTimedOutInTheQueueIsDropped(t *testing.T) {
	d := openTestDocument(t, store.Options{DataDir: t.TempDir()}, 0)
	ctx, cancel := context.WithTimeout(t.Context(), 0)
	defer cancel()
	if err := d.Write(ctx, Change{Value: tree.Text(`{"late":1}`)}); !errors.Is(err, store.ErrUnavailable) {
		t.Errorf("write: %v", err)
	}
	putKey(t, d, "a", "1")
	if d.Root().String() != `{"a":1}` {
		t.Errorf("got %s", d.Root())
	}
}

func TestTheWriteQueueIsBounded(t *testing.T) {
	d := openTestDocument(t, store.Options{DataDir: t.TempDir()}, 0)
	w := d.newWriter()
	ctx, cancel := context.WithTimeout(t.Context(), 0)
	defer cancel()
	done := make(chan error, 3)
	push := func(cost int) error {
		return w.Submit(cost, func() (*queuedWrite, error) { return &queuedWrite{caller: ctx, done: done}, nil })
	}
	if err := errors.Join(push(maxQueuedBytes/2), push(maxQueuedBytes/2)); err != nil {
		t.Fatal(err)
	}
	if err := push(1); !errors.Is(err, store.ErrFull) {
		t.Errorf("a push into a full queue: %v", err)
	}
	d.store.Go(w.Run)
	if err := <-done; !errors.Is(err, store.ErrUnavailable) {
		t.Errorf("a write whose caller has given up: %v", err)
	}
	if push(maxQueuedBytes/2) != nil {
		t.Error("no room after a take")
	}
}

func TestALargeEntryIsNotPushedAtNodes(t *testing.T) {
	d := openTestDocument(t, store.Options{DataDir: t.TempDir()}, 0)
	sub, err := d.store.Conn.SubscribeSync(d.log.Config.RePublish.Destination)
	if err != nil {
		t.Fatal(err)
	}
	putKey(t, d, "a", noise(4<<20))
	msg, err := sub.NextMsg(time.Minute)
	if err != nil || msg.Data[0] != lastPart {
		t.Errorf("the first announcement is not of the last part: %v", err)
	}
}
