package hub

import (
	"errors"
	"sync/atomic"
	"testing"
	"time"
)

func TestIDsMoveOnToTheNextBlockAndNeverRepeat(t *testing.T) {
	var ids IDs
	var storeIsUp atomic.Bool
	ids.Use(5, func() (uint64, error) {
		if !storeIsUp.Load() {
			return 0, errors.New("away")
		}
		return 9, nil
	})
	if id, _ := ids.Next(); id != 5<<blockBits {
		t.Fatalf("the first id is %d", id)
	}
	ids.next = ids.end - 1
	if id, _ := ids.Next(); id != 6<<blockBits-1 {
		t.Fatalf("the block's last id is %d", id)
	}
	if id, err := ids.Next(); err == nil {
		t.Fatalf("got %d, from a block that was never drawn", id)
	}
	storeIsUp.Store(true)
	id, err := ids.Next()
	for deadline := time.Now().Add(time.Minute); err != nil && time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		id, err = ids.Next()
	}
	if id != 9<<blockBits {
		t.Fatalf("got %d, %v", id, err)
	}
}
