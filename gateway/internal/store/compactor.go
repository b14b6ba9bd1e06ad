package store

import "context"

// compactor holds the channels of the goroutine that compacts the document.
type compactor struct {
	wanted  chan<- chan<- struct{}
	stopped <-chan struct{}
}

// SetCompactor names the goroutine that can free room. It takes a channel from wanted, compacts if that is worth it,
// and then closes the channel.
func (s *Store) SetCompactor(wanted chan<- chan<- struct{}, stopped <-chan struct{}) {
	s.compactor.Store(&compactor{wanted, stopped})
}

// awaitCompaction reports whether a compaction has been considered since the call began.
func (s *Store) awaitCompaction(ctx context.Context) bool {
	c := s.compactor.Load()
	if c == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, RetryTimeout)
	defer cancel()
	for wanted, done := c.wanted, make(chan struct{}); ; {
		select {
		case wanted <- done:
			wanted = nil
		case <-done:
			return true
		case <-c.stopped:
			return false
		case <-ctx.Done():
			return false
		}
	}
}
