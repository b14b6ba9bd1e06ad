// Package wait has the pauses and wake-ups of goroutines that run until a context ends.
package wait

import (
	"context"
	"iter"
	"time"
)

// Sleep waits for the duration, or until ctx ends. It reports whether ctx is still alive, so that periodic work is
//
//	for wait.Sleep(ctx, interval) { ... }
func Sleep(ctx context.Context, duration time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(duration):
	}
	return ctx.Err() == nil
}

// Backoff counts attempts from 0. The first always comes, and at once. The others come until ctx ends, after pauses
// that double from shortest to longest.
func Backoff(ctx context.Context, shortest, longest time.Duration) iter.Seq[int] {
	return func(yield func(int) bool) {
		pause := shortest
		for attempt := 0; yield(attempt) && Sleep(ctx, pause); attempt++ {
			pause = min(2*pause, longest)
		}
	}
}

// Wake signals the goroutine that waits on c, which must have a buffer of one. It never blocks.
func Wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
