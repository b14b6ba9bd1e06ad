package store

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	// AttemptTimeout is how long an external NATS may take to answer, before the request counts as lost.
	AttemptTimeout = 3 * time.Second
	// RetryTimeout is how long a call goes on trying. It covers the election of a new JetStream leader.
	RetryTimeout = 15 * time.Second
)

// Retry runs attempt until it succeeds or fails for a lasting cause, and returns a classified error. With no
// connection to NATS it fails within a second. An attempt that timed out may have taken effect, so it must be safe to repeat.
//
// A write that finds no room gets a second chance after a compaction, which frees what has been deleted.
func (s *Store) Retry(ctx context.Context, attempt func(context.Context) error) error {
	err := s.retry(ctx, attempt)
	if _, noRoom := errors.AsType[noRoomError](err); noRoom && s.awaitCompaction(ctx) {
		return s.retry(ctx, attempt)
	}
	return err
}

func (s *Store) retry(ctx context.Context, attempt func(context.Context) error) error {
	if err := s.AwaitConnection(ctx); err != nil {
		return err
	}
	timeout := AttemptTimeout
	if s.embedded != nil {
		timeout = RetryTimeout // nothing gets lost in process: the disk is just slow
	}
	start := time.Now()
	for pause := time.Millisecond; ; pause = min(2*pause, 250*time.Millisecond) {
		attemptCtx, cancel := context.WithTimeout(ctx, timeout)
		sizedFor := s.MaxPayload()
		err := Classify(attempt(attemptCtx))
		cancel()
		transient := Unanswered(err) || APICode(err) == CodeConflictInFlight ||
			errors.Is(err, nats.ErrMaxPayload) && s.MaxPayload() != sizedFor // a new connection came during the attempt
		if !transient || s.embedded != nil || s.NATS().IsClosed() && s.Redial == nil || time.Since(start) > RetryTimeout {
			return err
		}
		select {
		case <-ctx.Done():
			return err
		case <-time.After(pause):
		}
	}
}
