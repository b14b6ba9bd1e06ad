package store

import (
	"context"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// Only this process can change the embedded store, so one that is not used need not be polled.
const (
	// idleAfter leaves time for several polls after the last use.
	idleAfter = 4 * time.Second
	// idlePause is the time between polls all the same, for what JetStream finds out by itself.
	idlePause = 30 * time.Second
)

// activity is when the store was last used.
type activity struct {
	mu   sync.Mutex
	last time.Time
	next chan struct{} // nil unless somebody waits for the next use
}

// Used notes a write, or a read of messages, at which JetStream may drop what is damaged. Request calls it.
func (s *Store) Used() {
	a := &s.activity
	a.mu.Lock()
	defer a.mu.Unlock()
	a.last = time.Now()
	if a.next != nil {
		close(a.next)
		a.next = nil
	}
}

// Idle returns a channel that is closed at the next use, or nil if the store is shared or has been used lately.
func (s *Store) Idle() <-chan struct{} {
	a := &s.activity
	a.mu.Lock()
	defer a.mu.Unlock()
	if s.Shared() || time.Since(a.last) < idleAfter {
		return nil
	}
	if a.next == nil {
		a.next = make(chan struct{})
	}
	return a.next
}

// Pause waits between two polls of a stream: for the interval, and first for up to idlePause while the store is idle.
func (s *Store) Pause(ctx context.Context, interval time.Duration) {
	if used := s.Idle(); used != nil {
		select {
		case <-ctx.Done():
		case <-used:
		case <-time.After(idlePause):
		}
	}
	wait.Sleep(ctx, interval)
}
