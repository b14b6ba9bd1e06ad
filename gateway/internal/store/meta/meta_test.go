package meta

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/natstest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

// open opens a store and its meta stream, as a gateway does.
func open(t *testing.T, opts store.Options) (*Meta, error) {
	s, err := store.Open(opts)
	if err != nil {
		return nil, err
	}
	t.Cleanup(s.Close)
	return Open(t.Context(), s)
}

func mustOpen(t *testing.T, opts store.Options) *Meta {
	t.Helper()
	m, err := open(t, opts)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func wantRefusal(t *testing.T, opts store.Options, cause error, text string) {
	t.Helper()
	_, err := open(t, opts)
	if !errors.Is(err, cause) || !strings.Contains(err.Error(), text) {
		t.Fatalf("Open: %v, want %q with %q", err, cause, text)
	}
}

func TestADirectoryServesOneStoreAtATime(t *testing.T) {
	opts := store.Options{DataDir: t.TempDir()}
	first := mustOpen(t, opts)
	wantRefusal(t, opts, store.ErrLocked, opts.DataDir)
	first.store.Close()
	mustOpen(t, opts)
}

func TestANewerDirectoryIsRefusedUntouched(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "format"), []byte("3\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	wantRefusal(t, store.Options{DataDir: dir}, store.ErrNewerFormat, "format version 3")
	if files, _ := os.ReadDir(dir); len(files) != 1 {
		t.Errorf("the directory now holds %v", files)
	}
}

func TestANewerStreamIsRefusedAndOtherPrefixesAreNot(t *testing.T) {
	nc := natstest.Single(t).Connect()
	s := mustOpen(t, store.Options{Conn: nc})
	config := s.stream.Config
	config.Metadata[log.FormatKey] = "3"
	if _, err := storetest.JetStream(t, s.store).UpdateStream(t.Context(), config); err != nil {
		t.Fatal(err)
	}
	wantRefusal(t, store.Options{Conn: nc}, store.ErrNewerFormat, "format version 3")
	mustOpen(t, store.Options{Conn: nc, Prefix: "other"})
}

func TestNodeIDsRiseAcrossRestarts(t *testing.T) {
	opts := store.Options{DataDir: t.TempDir()}
	for want := uint64(1); want <= 3; want++ {
		s := mustOpen(t, opts)
		if id, err := s.RaiseNodeCounter(t.Context(), 1); id != want || err != nil {
			t.Fatalf("id %d, %v; want %d", id, err, want)
		}
		s.store.Close()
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
			s, err := open(t, store.Options{Conn: nc})
			if err != nil {
				t.Error(err)
				return
			}
			defer s.store.Close()
			if n := s.stream.Config.Replicas; n != 3 {
				t.Errorf("%d replicas", n)
			}
			for range 10 {
				id, err := s.RaiseNodeCounter(t.Context(), 1)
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
	opts := store.Options{Conn: cluster.Connect()}
	replicas := func() int {
		s, err := open(t, opts)
		if errors.Is(err, store.ErrUnavailable) {
			return 0 // an election took long
		}
		if err != nil {
			t.Fatal(err)
		}
		defer s.store.Close()
		n := s.stream.Config.Replicas
		if n < 2 {
			t.Fatalf("%d replica", n)
		}
		return n
	}
	storetest.Await(t, "the store", func() bool { return replicas() > 0 })
	cluster.Restart(2)
	storetest.Await(t, "three replicas", func() bool { return replicas() == 3 })
}
