package engines

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

// watchInterval is how often an engine that reports its state is asked for it.
const watchInterval = 100 * time.Millisecond

// reporter is an engine that says why it does not hear from its broker.
type reporter interface{ Err() error }

// State is how an attached engine is doing.
type State struct {
	Name string
	Err  error
}

// States asks each attached engine that has a method Err how it is doing.
func (s *Set) States() (states []State) {
	var attached []Engine
	s.mu.Lock()
	for e, w := range s.workers {
		if w.attached {
			attached = append(attached, e)
		}
	}
	s.mu.Unlock()
	for _, e := range attached {
		states = append(states, State{Name: nameOf(e), Err: s.errOf(e)})
	}
	slices.SortFunc(states, func(a, b State) int { return strings.Compare(a.Name, b.Name) })
	return states
}

func (s *Set) errOf(e Engine) (err error) {
	if r, ok := e.(reporter); ok {
		s.server.Metrics.Contain(s.server.Log, "an engine", func() { err = r.Err() })
	}
	return err
}

func (s *Set) countDown() (down int64) {
	for _, state := range s.States() {
		if state.Err != nil {
			down++
		}
	}
	return down
}

// watch logs and counts an engine's outages, until ctx ends.
func (s *Set) watch(ctx context.Context, e Engine) {
	_, reports := e.(reporter)
	for down := false; reports && ctx.Err() == nil; wait.Sleep(ctx, watchInterval) {
		err := s.errOf(e)
		switch {
		case err != nil && !down:
			s.failures.Inc()
			s.server.Log.Warn("an engine is down: what its broker publishes is lost meanwhile", "engine", nameOf(e), "cause", err)
			if !confirms(e) { // one that does tells of its losses by itself, and its error may be about one channel
				s.Observer.Lost()
			}
		case err == nil && down:
			s.server.Log.Info("an engine is back", "engine", nameOf(e))
			s.Observer.Changed()
		}
		down = err != nil
	}
}

func nameOf(e Engine) string {
	if named, ok := e.(fmt.Stringer); ok {
		return named.String()
	}
	return fmt.Sprintf("%T", e)
}
