package queues

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/subscribers"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func TestAFullDiskRefusesWritesUntilThereIsRoom(t *testing.T) {
	t.Parallel()
	disk := storetest.OnSmallDisk(t)
	if disk == "" {
		return
	}
	opts := store.Options{DataDir: filepath.Join(disk, "data")}
	q := mustOpenQueues(t, opts)
	records, err := subscribers.Open(t.Context(), q.store, 0)
	if err != nil {
		t.Fatal(err)
	}
	appendAll(t, q, []string{"q"})
	hog := filepath.Join(disk, "hog")
	if err := os.WriteFile(hog, make([]byte, 48<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	if err := appendNow(q, "q", 1, "refused"); !errors.Is(err, store.ErrFull) || !strings.Contains(err.Error(), "disk") {
		t.Errorf("append: %v", err)
	}
	if _, err := records.Put(t.Context(), subscribers.Subscriber{ID: "s"}); !errors.Is(err, store.ErrFull) {
		t.Errorf("put: %v", err)
	}
	if bodies, err := readBodies(t, q, "q", 0); len(bodies) != 1 || err != nil {
		t.Errorf("read %v, %v", bodies, err)
	}
	if err := os.Remove(hog); err != nil {
		t.Fatal(err)
	}

	// Now the store fills the disk by itself, and keeps all that it took.
	length, body := uint64(1), strings.Repeat("x", 256<<10)
	for err = appendNow(q, "q", length, body); err == nil; err = appendNow(q, "q", length, body) {
		length++
	}
	if !errors.Is(err, store.ErrFull) || length < 10 {
		t.Fatalf("append %d: %v", length, err)
	}
	q.store.Close()
	if bodies, err := readBodies(t, mustOpenQueues(t, opts), "q", 0); uint64(len(bodies)) != length || err != nil {
		t.Errorf("read %d of %d messages, %v", len(bodies), length, err)
	}
}
