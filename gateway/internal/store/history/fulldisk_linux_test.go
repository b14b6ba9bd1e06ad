package history

import (
	"crypto/rand"
	"errors"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/storetest"
)

func TestAFullStoreStartsAndIsClearedToMakeRoom(t *testing.T) {
	dir := storetest.OnSmallDisk(t)
	if dir == "" {
		return
	}
	opts, large := store.Options{DataDir: dir}, Change{Topic: []byte("a"), Data: make([]byte, 100_000)}
	n := open(t, opts, plenty)
	var stored uint64
	for {
		_, _ = rand.Read(large.Data)
		result, err := n.try(large)
		if errors.Is(err, store.ErrFull) {
			break
		} else if err != nil || result.Offset > 999 {
			t.Fatal(result, err)
		}
		stored = result.Offset
	}
	n.store.Close()

	n = open(t, opts, plenty)
	if a, _ := n.topic("a"); len(a.Entries) != int(stored) {
		t.Fatalf("%d of %d publications are left", len(a.Entries), stored)
	}
	if _, err := n.try(Change{Kind: Clear, Topic: large.Topic}); err != nil {
		t.Fatal(err)
	}
	storetest.Await(t, "room", func() bool {
		_, err := n.try(large)
		return err == nil
	})
}
