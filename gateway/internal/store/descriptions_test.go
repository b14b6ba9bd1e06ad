package store_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
)

func TestAStreamSurvivesAKillBetweenItsDescriptionAndItsChecksum(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	nextID := func() uint64 {
		s, err := store.Open(store.Options{DataDir: dir})
		if err != nil {
			t.Fatal(err)
		}
		defer s.Close()
		m, err := meta.Open(t.Context(), s)
		if err != nil {
			t.Fatal(err)
		}
		id, err := m.AllocateID(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		return id
	}
	sum := filepath.Join(dir, "jetstream", "$G", "streams", "signalbox_meta", "meta.sum")
	last := nextID()
	for name, interrupt := range map[string]func() error{
		"a creation": func() error { return os.Remove(sum) },
		"an update":  func() error { return os.WriteFile(sum, []byte("0123456789abcdef"), 0o600) },
	} {
		if err := interrupt(); err != nil {
			t.Fatal(err)
		}
		id := nextID()
		if id != last+1 {
			t.Errorf("after %s was interrupted, node %d follows node %d", name, id, last)
		}
		last = id
	}
}
