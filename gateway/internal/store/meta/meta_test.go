package store

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
)

// mustOpen opens a store that closes with the test.
func mustOpen(t testing.TB, opts Options) *Store {
	t.Helper()
	s, err := Open(t.Context(), opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func wantRefusal(t *testing.T, opts Options, cause error, text string) {
	t.Helper()
	s, err := Open(t.Context(), opts)
	if err == nil {
		s.Close()
	}
	if !errors.Is(err, cause) || !strings.Contains(err.Error(), text) {
		t.Fatalf("Open: %v, want %q with %q", err, cause, text)
	}
}

func TestADirectoryServesOneStoreAtATime(t *testing.T) {
	opts := Options{DataDir: t.TempDir()}
	first := mustOpen(t, opts)
	wantRefusal(t, opts, ErrLocked, opts.DataDir)
	first.Close()
	mustOpen(t, opts)
}

func TestANewerDirectoryIsRefusedUntouched(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "format"), []byte("2\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	wantRefusal(t, Options{DataDir: dir}, ErrNewerFormat, "format version 2")
	if files, _ := os.ReadDir(dir); len(files) != 1 {
		t.Errorf("the directory now holds %v", files)
	}
}

func TestANewerStreamIsRefusedAndOtherPrefixesAreNot(t *testing.T) {
	nc := natstest.Single(t).Connect()
	s := mustOpen(t, Options{Conn: nc})
	config := s.meta.js.CachedInfo().Config
	config.Metadata[formatKey] = "2"
	if _, err := s.js.UpdateStream(t.Context(), config); err != nil {
		t.Fatal(err)
	}
	wantRefusal(t, Options{Conn: nc}, ErrNewerFormat, "format version 2")
	mustOpen(t, Options{Conn: nc, Prefix: "other"})
}

func TestNodeIDsRiseAcrossRestarts(t *testing.T) {
	opts := Options{DataDir: t.TempDir()}
	for want := uint64(1); want <= 3; want++ {
		s := mustOpen(t, opts)
		if id, err := s.NextNodeID(t.Context()); id != want || err != nil {
			t.Fatalf("id %d, %v; want %d", id, err, want)
		}
		s.Close()
	}
}

func TestNodesThatStartTogetherShareThreeReplicasAndNoID(t *testing.T) {
	t.Parallel()
	cluster := natstest.Cluster(t)
	var ids sync.Map
	var nodes sync.WaitGroup
	for range 4 {
		nc := cluster.Connect()
		nodes.Go(func() {
			s, err := Open(t.Context(), Options{Conn: nc})
			if err != nil {
				t.Error(err)
				return
			}
			defer s.Close()
			if n := s.meta.js.CachedInfo().Config.Replicas; n != 3 {
				t.Errorf("%d replicas", n)
			}
			for range 10 {
				id, err := s.NextNodeID(t.Context())
				if _, taken := ids.LoadOrStore(id, true); taken || err != nil {
					t.Errorf("id %d: taken %v, error %v", id, taken, err)
				}
			}
		})
	}
	nodes.Wait()
}

func TestAStoreMadeWithAServerDownEndsUpWithThreeReplicas(t *testing.T) {
	t.Parallel()
	cluster := natstest.Cluster(t)
	cluster.Kill(2)
	opts := Options{Conn: cluster.Connect()}
	replicas := func() int {
		s, err := Open(t.Context(), opts)
		if errors.Is(err, ErrUnavailable) {
			return 0 // an election took long
		}
		if err != nil {
			t.Fatal(err)
		}
		defer s.Close()
		n := s.meta.js.CachedInfo().Config.Replicas
		if n < 2 {
			t.Fatalf("%d replica", n)
		}
		return n
	}
	awaitTrue(t, "the store", func() bool { return replicas() > 0 })
	cluster.Restart(2)
	awaitTrue(t, "three replicas", func() bool { return replicas() == 3 })
}
