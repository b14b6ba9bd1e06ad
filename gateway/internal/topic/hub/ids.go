package hub

import (
	"errors"
	"slices"
	"sync"
	"time"
)

const (
	// maxID is the first number that JavaScript cannot tell from the next.
	maxID = 1 << 53
	// A block is 16 million ids, so there are 500 million blocks.
	blockBits = 24
)

// BlockOf returns the number of the block that id was cut from.
func BlockOf(id uint64) uint64 { return id >> blockBits }

// IDs gives out peer ids, never one twice. They come in blocks whose numbers
// are drawn from the store. Without a store they count up from the clock's
// microseconds, which no node's connections outrun.
type IDs struct {
	mu        sync.Mutex
	next, end uint64
	blocks    []uint64 // all that were drawn
	used      int      // of blocks
	draw      func() (uint64, error)
	drawing   bool
}

var errNoIDs = errors.New("the gateway has run out of peer ids and cannot reach its store for more")

// Use switches to blocks, starting with first. draw may block.
func (ids *IDs) Use(first uint64, draw func() (uint64, error)) {
	ids.mu.Lock()
	defer ids.mu.Unlock()
	ids.blocks, ids.draw, ids.next, ids.end = []uint64{first}, draw, 0, 0
}

// Blocks returns the blocks that this node has, the next one included.
func (ids *IDs) Blocks() []uint64 {
	ids.mu.Lock()
	defer ids.mu.Unlock()
	return slices.Clone(ids.blocks)
}

// Next returns a new id.
func (ids *IDs) Next() (uint64, error) {
	ids.mu.Lock()
	defer ids.mu.Unlock()
	if ids.draw == nil && ids.end == 0 {
		ids.next, ids.end = uint64(time.Now().UnixMicro()), maxID
	}
	spare := ids.used < len(ids.blocks)
	if ids.draw != nil && !spare && !ids.drawing && ids.end-ids.next < 1<<(blockBits-1) {
		ids.drawing = true
		go ids.drawNext()
	}
	if ids.next == ids.end {
		if !spare {
			return 0, errNoIDs
		}
		ids.next = ids.blocks[ids.used] << blockBits
		ids.end = ids.next + 1<<blockBits
		ids.used++
	}
	ids.next++
	return ids.next - 1, nil
}

func (ids *IDs) drawNext() {
	block, err := ids.draw()
	ids.mu.Lock()
	defer ids.mu.Unlock()
	ids.drawing = false
	if err == nil { // else the next id tries again
		ids.blocks = append(ids.blocks, block)
	}
}
