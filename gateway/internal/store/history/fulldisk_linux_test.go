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
	where := store.Options{DataDir: dir}
	n := open(t, where, Options{})
	addLarge := func() (Result, error) {
		pub := Publication{Data: make([]byte, 100_000)}
		_, _ = rand.Read(pub.Data)
		return n.try("a", pub)
	}
	var stored uint64
	for {
		result, err := addLarge()
		if errors.Is(err, store.ErrFull) {
			break
		} else if err != nil || result.Offset > 999 {
			t.Fatal(result, err)
		}
		stored = result.Offset
	}
	n.close()

	n = open(t, where, Options{})
	if entries, _ := n.read("a"); len(entries) != int(stored) {
		t.Fatalf("%d of %d publications are left", len(entries), stored)
	}
	n.must(n.Clear(t.Context(), []byte("a")))
	storetest.Await(t, "room", func() bool {
		result, _ := addLarge()
		return result.Offset > stored+stored/2
	})
}
