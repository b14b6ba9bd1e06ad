package store

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// Observer is told how the store's requests fare. Its methods must not block.
type Observer interface {
	// Timed gets the duration of one request to JetStream. operation is "read" or "write".
	Timed(operation string, took time.Duration)
	// Failed gets a refusal or another error that NATS has reported on the named connection.
	Failed(connection string, reason Reason, err error)
	// Lost is told that a stream no longer has something that NATS had acknowledged.
	Lost(kind string)
	// Clock is told how far this node's clock is ahead of an external NATS's, at least. It is negative if it is behind.
	Clock(ahead time.Duration)
}

type noObserver struct{}

func (noObserver) Timed(string, time.Duration)  {}
func (noObserver) Failed(string, Reason, error) {}
func (noObserver) Lost(string)                  {}
func (noObserver) Clock(time.Duration)          {}

// Fail makes every later call fail with err. It is for a node whose state no longer belongs to the store.
func (s *Store) Fail(err error) {
	if s.failure.CompareAndSwap(nil, &err) {
		s.Logger.Error("this node no longer uses the store, and is not ready", "error", err)
	}
}

// Failure returns the error that Fail was given, or nil.
func (s *Store) Failure() error {
	if err := s.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// SetProblem records why the node should not serve for now. A nil err clears the problem of that name.
func (s *Store) SetProblem(name string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		delete(s.problems, name)
	} else {
		s.problems[name] = err
	}
}

// Err says why this node's copy of the data may differ from the store's, or is nil. It does not block.
func (s *Store) Err() error { return cmp.Or(s.Failure(), s.firstProblem(nil)) }

// firstProblem returns the first by name, among those with the given remedy unless that is nil.
func (s *Store) firstProblem(remedy error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(s.problems)) {
		if remedy == nil || errors.Is(s.problems[name], remedy) {
			return s.problems[name]
		}
	}
	return nil
}

// Isolated says why NATS keeps this node from serving on any of its connections, or is nil. It does not block.
func (s *Store) Isolated() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, k := range s.dialled {
		err = cmp.Or(err, k.isolated())
	}
	return err
}

// Ready says why the store or NATS keeps this node from serving, or is nil. It can block for a second.
func (s *Store) Ready() error {
	if err := cmp.Or(s.Err(), s.Isolated()); err != nil {
		return err
	}
	return s.AwaitConnection(context.Background())
}

// ErrRestart is the remedy in a problem that does not pass while the node runs; see [Store.NeedsRestart].
var ErrRestart = errors.New("restart this node")

// NeedsRestart says why the store will not work again in this process, or is nil. It is not for event loops.
func (s *Store) NeedsRestart() error {
	if !s.Shared() && s.stoppedWriting() {
		return cmp.Or(s.Failure(), errStoppedWriting)
	}
	return cmp.Or(s.Failure(), s.firstProblem(ErrRestart))
}

// Measure asks NATS for the state of one stream.
type Measure func(context.Context) (jetstream.StreamState, error)

// Track adds an open stream to those that [Store.Usage] measures.
func (s *Store) Track(kind string, measure Measure) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.streams[kind] = measure
}

// Untrack undoes Track.
func (s *Store) Untrack(kind string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.streams, kind)
}

// Usage returns the state of each open stream, by its kind. It fails if one does not answer.
func (s *Store) Usage(ctx context.Context) (map[string]jetstream.StreamState, error) {
	s.mu.Lock()
	streams := maps.Clone(s.streams)
	s.mu.Unlock()
	states := map[string]jetstream.StreamState{}
	for kind, measure := range streams {
		state, err := measure(ctx)
		if err != nil {
			return nil, err
		}
		states[kind] = state
	}
	return states, nil
}
