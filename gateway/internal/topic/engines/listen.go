package engines

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/shard"
)

// retryInterval is how often an engine is asked again for a pattern that it has failed to subscribe to.
const retryInterval = 2 * time.Second

// Confirmation is gateway.Confirmation.
type Confirmation struct {
	// Refused is those of the patterns that the broker does not let the engine have.
	Refused []string
	// SingleServer says that every node hears the same server, which puts all publications in one order. Only then can
	// one node take over from another without a gap.
	SingleServer bool
}

// confirmer is gateway.Confirmer.
type confirmer interface {
	Confirm(ctx context.Context, patterns []string) (Confirmation, error)
}

func confirms(e Engine) bool {
	_, ok := e.(confirmer)
	return ok
}

// Observer hears what becomes of a set's engines. Its methods must not block.
type Observer interface {
	// Changed says that an engine has been attached, or is back.
	Changed()
	// Lost says that an engine may have missed publications.
	Lost()
}

var (
	errNoEngine = errors.New("no engine is attached")
	errPanicked = errors.New("it panicked")
)

// listening is a call of Listen, for one engine.
type listening struct {
	ctx      context.Context
	patterns []string
	done     func(Confirmation, error)
}

// AnyPlain reports whether an attached engine cannot confirm, and so delivers through PublishLocal.
func (s *Set) AnyPlain() bool { return s.plain.Load() > 0 }

// Listen has every attached engine subscribe to patterns, whatever the clients want, in place of those of the call
// before. It blocks until the engines have confirmed them, and fails if one is down.
func (s *Set) Listen(ctx context.Context, patterns []string) (Confirmation, error) {
	type outcome struct {
		Confirmation
		err error
	}
	s.mu.Lock()
	outcomes := make(chan outcome, len(s.workers))
	asked := 0
	for _, w := range s.workers {
		if !w.attached {
			continue
		}
		asked++
		w.listenings = slices.DeleteFunc(w.listenings, func(l *listening) bool { return l.ctx.Err() != nil })
		w.listenings = append(w.listenings, &listening{ctx, patterns, func(c Confirmation, err error) { outcomes <- outcome{c, err} }})
		w.start()
	}
	s.mu.Unlock()
	if asked == 0 {
		return Confirmation{}, errNoEngine
	}
	all := Confirmation{SingleServer: true}
	for range asked {
		select {
		case o := <-outcomes:
			if o.err != nil {
				return Confirmation{}, o.err
			}
			all.Refused = append(all.Refused, o.Refused...)
			all.SingleServer = all.SingleServer && o.SingleServer
		case <-ctx.Done():
			return Confirmation{}, fmt.Errorf("an engine does not answer: %w", ctx.Err())
		}
	}
	return all, nil
}

func (w *worker) listen(l *listening) {
	if err := l.ctx.Err(); err != nil {
		l.done(Confirmation{}, err)
		return
	}
	w.addPatterns(l.patterns) // first, since a new pattern may take the place of an old one
	w.removeOtherPatterns(l.patterns)
	c, err := w.confirm(l.patterns)
	if err != nil {
		err = fmt.Errorf("%s: %w", nameOf(w.engine), err)
	}
	l.done(c, err)
}

// addPatterns leaves out a pattern that a client has, so that the engine still hears of each name once.
func (w *worker) addPatterns(patterns []string) {
	var added []shard.Name
	retry := time.Since(w.lastAdded) > retryInterval
	for _, pattern := range patterns {
		name := shard.Name{Text: pattern, Pattern: true}
		if !w.listened[name] && !w.told[name] || w.failed[name] && retry {
			w.change(name, true)
			added = append(added, name)
			w.lastAdded = time.Now()
		}
		w.listened[name] = true
	}
	if err := w.flush(); err != nil && !confirms(w.engine) {
		for _, name := range added {
			w.failed[name] = true
		}
	}
}

func (w *worker) removeOtherPatterns(patterns []string) {
	for name := range w.listened {
		if slices.Contains(patterns, name.Text) {
			continue
		}
		delete(w.listened, name)
		if !w.told[name] {
			w.change(name, false)
		}
	}
}

func (w *worker) confirm(patterns []string) (c Confirmation, err error) {
	s := w.set
	if e, ok := w.engine.(confirmer); ok {
		err = errPanicked
		s.server.Metrics.Contain(s.server.Log, "an engine", func() { c, err = e.Confirm(s.ctx, patterns) })
		return c, err
	}
	for _, pattern := range patterns {
		if w.failed[shard.Name{Text: pattern, Pattern: true}] {
			c.Refused = append(c.Refused, pattern)
		}
	}
	return c, s.errOf(w.engine)
}
