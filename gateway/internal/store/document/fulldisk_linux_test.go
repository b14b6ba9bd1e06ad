package document

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func TestADocumentThatFillsItsDiskKeepsWhatItAcknowledged(t *testing.T) {
	t.Parallel()
	disk := storetest.OnSmallDisk(t)
	if disk == "" {
		return
	}
	hog := filepath.Join(disk, "hog")
	if err := os.WriteFile(hog, make([]byte, 8<<20), 0o600); err != nil {
		t.Fatal(err)
	}
	opts := store.Options{DataDir: filepath.Join(disk, "data")}
	d, value := openTestDocument(t, opts, 0), tree.Text(noise(512<<10))
	write := func(i int) error { return d.Write(t.Context(), Change{Path: []string{strconv.Itoa(i)}, Value: value}) }
	count, err := 0, write(0)
	for ; err == nil; err = write(count) {
		count++
	}
	if !errors.Is(err, store.ErrFull) || count < 10 {
		t.Fatalf("write %d: %v", count, err)
	}
	d.store.Close()

	d = openTestDocument(t, opts, 0)
	for i := range count + 1 {
		if stored := d.Root().Get(strconv.Itoa(i)) == value; stored != (i < count) {
			t.Errorf("%d writes were acknowledged; write %d is stored: %v", count, i, stored)
		}
	}
	if err := os.Remove(hog); err != nil {
		t.Fatal(err)
	}
	if err := write(count); err != nil {
		t.Errorf("once there is room: %v", err)
	}
}
