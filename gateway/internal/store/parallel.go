package store

import (
	"slices"
	"sync"
)

// atOnce is how many calls of one InParallel wait for NATS side by side.
const atOnce = 32

// InParallel calls fn for each item, a bounded number at a time, and returns when all calls have.
func InParallel[T any](items []T, fn func(T)) {
	var group sync.WaitGroup
	for part := range slices.Chunk(items, len(items)/atOnce+1) {
		group.Go(func() {
			for _, item := range part {
				fn(item)
			}
		})
	}
	group.Wait()
}
