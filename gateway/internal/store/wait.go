package store

import (
	"context"
	"time"
)

// Sleep waits for the duration, or until ctx ends.
func Sleep(ctx context.Context, duration time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(duration):
	}
}

// Wake signals the goroutine that waits on c, which must have a buffer of one. It never blocks.
func Wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
