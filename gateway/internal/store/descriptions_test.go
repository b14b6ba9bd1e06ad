package store_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/meta"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

const metaStream = "signalbox_meta"

func metaFile(dir, name string) string {
	return filepath.Join(dir, "jetstream", "$G", "streams", metaStream, name)
}

// nextID opens the store in dir, and returns it with the next node id.
func nextID(t *testing.T, dir string) (*store.Store, uint64, error) {
	s := storetest.Open(t, store.Options{DataDir: dir})
	m, err := meta.Open(t.Context(), s)
	if err != nil {
		return s, 0, err
	}
	id, err := m.AllocateID(t.Context())
	return s, id, err
}

func TestAStreamSurvivesAKillBetweenItsDescriptionAndItsChecksum(t *testing.T) {
	t.Parallel()
	for name, interrupt := range map[string]func(sum string) error{
		"a creation": os.Remove,
		"an update":  func(sum string) error { return os.WriteFile(sum, []byte("0123456789abcdef"), 0o600) },
	} {
		t.Run(name, func(t *testing.T) {
			dir, killed := t.TempDir(), errors.New("killed")
			s, last, err := nextID(t, dir)
			if err != nil {
				t.Fatal(err)
			}
			if err := s.Describe(metaStream, func() error { return killed }); !errors.Is(err, killed) {
				t.Fatal(err)
			}
			s.Close()
			if err := interrupt(metaFile(dir, "meta.sum")); err != nil {
				t.Fatal(err)
			}
			if _, id, err := nextID(t, dir); err != nil || id != last+1 {
				t.Errorf("node %d follows node %d: %v", id, last, err)
			}
		})
	}
}

func TestADamagedDescriptionGetsNoNewChecksum(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s, _, err := nextID(t, dir)
	if err != nil {
		t.Fatal(err)
	}
	s.Close()
	description, err := os.ReadFile(metaFile(dir, "meta.inf"))
	if err != nil {
		t.Fatal(err)
	}
	// One bit, after which it is still valid, and would have JetStream drop all but one message.
	description = bytes.Replace(description, []byte(`"max_msgs":-1`), []byte("\"max_msgs\":\r1"), 1)
	if err := os.WriteFile(metaFile(dir, "meta.inf"), description, 0o600); err != nil {
		t.Fatal(err)
	}
	if _, id, err := nextID(t, dir); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("node %d, %v", id, err)
	}
}
