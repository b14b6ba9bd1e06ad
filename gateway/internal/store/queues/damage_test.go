package queues

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

var damagedQueues = []string{"a", "b", "c"}

const damagedLength = 10

// storeImages returns one store's directory as a kill leaves it, and as a clean stop does. The store has given out
// node id 1, and holds damagedLength messages in each of damagedQueues.
func storeImages(t *testing.T) map[string]string {
	dir := t.TempDir()
	q := mustOpenQueues(t, store.Options{DataDir: dir})
	if _, err := nextNodeID(t, q.store); err != nil {
		t.Fatal(err)
	}
	for nonce := range uint64(damagedLength) {
		for _, queue := range damagedQueues {
			if err := appendNow(q, queue, nonce, bodyOf(queue, nonce)); err != nil {
				t.Fatal(err)
			}
		}
	}
	killed := copyDir(t, dir)
	q.store.Close()
	return map[string]string{"killed": killed, "stopped": dir}
}

func nextNodeID(t *testing.T, s *store.Store) (uint64, error) {
	m, err := meta.Open(t.Context(), s)
	if err != nil {
		return 0, err
	}
	return m.RaiseNodeCounter(t.Context(), 1)
}

func copyDir(t *testing.T, dir string) string {
	to := t.TempDir()
	if err := os.CopyFS(to, os.DirFS(dir)); err != nil {
		t.Fatal(err)
	}
	return to
}

// rewrite replaces a file's content with what change makes of it; nil deletes the file.
func rewrite(t *testing.T, name string, change func([]byte) []byte) {
	data, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	data = change(data)
	if data == nil {
		err = os.Remove(name)
	} else {
		err = os.WriteFile(name, data, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
}

func flipAt(percent int) func([]byte) []byte {
	return func(data []byte) []byte {
		data[(len(data)-1)*percent/100] ^= 0x10
		return data
	}
}

func cutInHalf(data []byte) []byte { return data[:len(data)/2] }

func TestADamagedFileNeverGivesANonceOrNodeIDTwice(t *testing.T) {
	t.Parallel()
	for state, image := range storeImages(t) {
		err := fs.WalkDir(os.DirFS(image), ".", func(name string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() || name == "reserve" {
				return err
			}
			damages := map[string]func([]byte) []byte{"deleted": func([]byte) []byte { return nil }, "cut": cutInHalf, "flipped": flipAt(50)}
			if strings.HasSuffix(name, ".blk") {
				damages["emptied"] = func([]byte) []byte { return []byte{} }
				for _, percent := range []int{0, 10, 35, 90, 91, 94, 98, 100} { // lengths, subjects, bodies and checksums
					damages[fmt.Sprint("flipped at ", percent)] = flipAt(percent)
				}
			}
			for damage, change := range damages {
				t.Run(state+"/"+name+"/"+damage, func(t *testing.T) {
					dir := copyDir(t, image)
					rewrite(t, filepath.Join(dir, name), change)
					wantWholeOrDamaged(t, dir)
				})
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
}

// wantWholeOrDamaged checks that every call on a store from storeImages gives the right answer, or ErrDamaged.
func wantWholeOrDamaged(t *testing.T, dir string) {
	worked := func(what string, err error) bool {
		if err != nil && !errors.Is(err, store.ErrDamaged) {
			t.Errorf("%s: %v", what, err)
		}
		return err == nil
	}
	s, err := store.Open(store.Options{DataDir: dir, Fsync: store.FsyncInterval})
	if !worked("open", err) {
		return
	}
	defer s.Close()
	if id, err := nextNodeID(t, s); worked("node id", err) && id != 2 {
		t.Errorf("node id %d", id)
	}
	q, err := Open(t.Context(), s, 0)
	if !worked("open queues", err) {
		return
	}
	for _, queue := range damagedQueues {
		var want []string
		for nonce := range uint64(damagedLength) {
			want = append(want, bodyOf(queue, nonce))
		}
		bodies, err := readBodies(t, q, queue, 0)
		if !worked("read", err) {
			want = want[:len(bodies)]
		}
		if !slices.Equal(bodies, want) {
			t.Errorf("queue %s reads %v", queue, bodies)
		}
		for nonce := range uint64(damagedLength) {
			if err := appendNow(q, queue, nonce, "again"); !errors.Is(err, store.ErrConflict) && worked("append", err) {
				t.Fatalf("queue %s took nonce %d a second time", queue, nonce)
			}
		}
	}
}

func TestTheLossOfWritesCanBeAccepted(t *testing.T) {
	dir := storeImages(t)["killed"]
	rewrite(t, filepath.Join(dir, "jetstream/$G/streams/signalbox_queues/msgs/1.blk"), cutInHalf)
	mark := filepath.Join(dir, "signalbox_queues.mark")
	s := storetest.Open(t, store.Options{DataDir: dir})
	if _, err := Open(t.Context(), s, 0); !errors.Is(err, store.ErrDamaged) || !strings.Contains(err.Error(), "delete "+mark) {
		t.Fatalf("OpenQueues: %v", err)
	}
	s.Close()
	if err := os.Remove(mark); err != nil {
		t.Fatal(err)
	}
	q := mustOpenQueues(t, store.Options{DataDir: dir})
	bodies, err := readBodies(t, q, "a", 0)
	if err != nil || len(bodies) == 0 || len(bodies) == damagedLength {
		t.Fatalf("read %v, %v", bodies, err)
	}
	if err := appendNow(q, "a", uint64(len(bodies)), "next"); err != nil {
		t.Fatal(err)
	}
}

// withUnreadable opens a store from storeImages in which one message of queue "b" fails its checksum.
func withUnreadable(t *testing.T, nonce uint64) *Queues {
	dir := storeImages(t)["stopped"]
	rewrite(t, filepath.Join(dir, "jetstream/$G/streams/signalbox_queues/msgs/1.blk"), func(data []byte) []byte {
		data[bytes.Index(data, []byte(bodyOf("b", nonce)))] ^= 0x10
		return data
	})
	return mustOpenQueues(t, store.Options{DataDir: dir})
}

func TestAQueueWhoseLastMessageIsUnreadableIsListedByItsID(t *testing.T) {
	t.Parallel()
	page, _, err := withUnreadable(t, damagedLength-1).List(t.Context(), "", 10)
	if !slices.ContainsFunc(page, func(s Summary) bool { return s.Queue == "b" && s.Damaged }) {
		t.Errorf("listed %+v, %v", page, err)
	}
}

func TestADeletionThatLeavesAnUnreadableMessageSaysSo(t *testing.T) {
	t.Parallel()
	for _, nonce := range []uint64{0, damagedLength / 2, damagedLength - 1} {
		q := withUnreadable(t, nonce)
		for range 2 {
			if err := q.Delete(t.Context(), "b"); !errors.Is(err, store.ErrDamaged) || !strings.Contains(err.Error(), "--skip-damaged") {
				t.Errorf("with message %d unreadable: %v", nonce, err)
			}
		}
		if l, err := q.readLedger(t.Context()); err != nil || l.Removed != damagedLength+1 {
			t.Errorf("with message %d unreadable, the ledger is %+v, %v", nonce, l, err)
		}
	}
}

// JetStream trusts its index at a clean start. It finds a damaged block only at a read, and then drops it in the background.
func TestWritesThatJetStreamDropsAfterTheStartAreNoticed(t *testing.T) {
	t.Parallel()
	dir := storeImages(t)["stopped"]
	s := storetest.Open(t, store.Options{DataDir: dir})
	m, err := meta.Open(t.Context(), s)
	if err != nil {
		t.Fatal(err)
	}
	stream, err := storetest.JetStream(t, s).Stream(t.Context(), "signalbox_meta")
	if err != nil {
		t.Fatal(err)
	}
	rewrite(t, filepath.Join(dir, "jetstream/$G/streams/signalbox_meta/msgs/1.blk"), flipAt(0))
	storetest.Await(t, "JetStream to drop the block", func() bool {
		runtime.GC() // empties JetStream's cache of blocks
		_, _ = stream.GetMsg(t.Context(), 1)
		info, err := stream.Info(t.Context())
		return err == nil && info.State.Msgs == 0
	})
	if id, err := m.RaiseNodeCounter(t.Context(), 1); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("node id %d, %v", id, err)
	}
}
