package store

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// AttemptTimeout is how long an external NATS may take to answer, before the request counts as lost.
	AttemptTimeout = 3 * time.Second
	// RetryTimeout is how long a call goes on trying. It covers the election of a new JetStream leader.
	RetryTimeout = 15 * time.Second
	// reconnectGrace is how long calls wait for a connection that has just broken. A move to another server takes less.
	reconnectGrace = time.Second
)

// Retry runs attempt until it succeeds or fails for a lasting cause, and returns a classified error. With no
// connection to NATS it fails within a second. An attempt that timed out may have taken effect, so it must be safe to repeat.
//
// A write that finds no room gets a second chance after a compaction, which frees what has been deleted.
func (s *Store) Retry(ctx context.Context, attempt func(context.Context) error) error {
	err := s.retry(ctx, attempt)
	_, noRoom := errors.AsType[noRoomError](err)
	if compact := s.Compact.Load(); noRoom && compact != nil && (*compact)(ctx) {
		return s.retry(ctx, attempt)
	}
	return err
}

// RetryValue is [Store.Retry] for an attempt that has a result. It returns that of the last attempt.
func RetryValue[T any](ctx context.Context, s *Store, attempt func(context.Context) (T, error)) (value T, err error) {
	err = s.Retry(ctx, func(ctx context.Context) (err error) {
		value, err = attempt(ctx)
		return err
	})
	return value, err
}

func (s *Store) retry(ctx context.Context, attempt func(context.Context) error) (err error) {
	if err := s.AwaitConnection(ctx); err != nil {
		return err
	}
	timeout := AttemptTimeout
	if !s.Shared() {
		timeout = RetryTimeout // nothing gets lost in process: the disk is just slow
	}
	start := time.Now()
	for range wait.Backoff(ctx, time.Millisecond, 250*time.Millisecond) {
		attemptCtx, cancel := context.WithTimeout(ctx, timeout)
		sizedFor := s.MaxPayload()
		err = Classify(attempt(attemptCtx))
		cancel()
		transient := Unanswered(err) ||
			APICode(err) == jetstream.JSErrCodeStreamWrongLastSequenceConstant || // another write to the subject is in flight
			errors.Is(err, nats.ErrMaxPayload) && s.MaxPayload() != sizedFor // a new connection came during the attempt
		if !transient || !s.Shared() || s.URL == "" && s.NATS().IsClosed() || time.Since(start) > RetryTimeout {
			break
		}
	}
	return err
}

// Connected fails while NATS is away, and for good after [Store.Fail]. That keeps requests out of the client's
// reconnect buffer, from where they would be sent long after they failed.
func (s *Store) Connected() error {
	if err := s.Failure(); err != nil {
		return err
	}
	if !s.NATS().IsConnected() {
		return Classify(nats.ErrDisconnected)
	}
	return nil
}

// AwaitConnection is Connected, but waits a moment for a connection that has only just broken.
func (s *Store) AwaitConnection(ctx context.Context) error {
	for start := time.Now(); ; wait.Sleep(ctx, 5*time.Millisecond) {
		err := s.Connected()
		if lostAt := s.lostAt.Load(); lostAt != nil && lostAt.Before(start) {
			start = *lostAt
		}
		if !errors.Is(err, ErrUnavailable) || ctx.Err() != nil || time.Since(start) > reconnectGrace {
			return err
		}
	}
}
