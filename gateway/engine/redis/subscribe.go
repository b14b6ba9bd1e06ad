package redis

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/redis/rueidis"

	"github.com/signalbox-gateway/signalbox/gateway"
)

// maxPipeline is how many changes of subscription share one round trip.
const maxPipeline = 4096

// subscription is a channel or a pattern, as Redis knows it.
type subscription struct {
	name    string
	pattern bool
}

// Subscribe implements gateway.Engine. While disconnected it records the subscription, which is sent on reconnecting.
func (e *Engine) Subscribe(ctx context.Context, name string, pattern bool) error {
	return e.change(ctx, name, pattern, true)
}

// Unsubscribe implements gateway.Engine.
func (e *Engine) Unsubscribe(ctx context.Context, name string, pattern bool) error {
	return e.change(ctx, name, pattern, false)
}

func (e *Engine) change(ctx context.Context, name string, pattern, want bool) error {
	s := subscription{name, pattern}
	if pattern {
		s.name = widen(name)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.wanted[s] == nil {
		e.wanted[s] = make(map[string]bool)
	}
	e.wanted[s][name] = true
	if !want {
		delete(e.wanted[s], name)
	}
	if len(e.wanted[s]) == 0 {
		delete(e.wanted, s)
	}
	e.changed[s] = struct{}{}
	if gateway.WillFlush(ctx) && len(e.changed) < maxPipeline {
		return nil
	}
	return e.flush(ctx)
}

// Flush returns once Redis has every change of subscription so far. The gateway calls it after a run of changes, which
// then share one round trip.
func (e *Engine) Flush(ctx context.Context) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.flush(ctx)
}

func (e *Engine) flush(ctx context.Context) error {
	changed := slices.Collect(maps.Keys(e.changed))
	e.changed = map[subscription]struct{}{}
	if e.conn == nil {
		return nil
	}
	refused, err := e.send(ctx, e.conn, changed)
	if err != nil {
		e.hangUp() // nobody knows what Redis has now, so everything is subscribed again
		return err
	}
	return refused
}

// send subscribes to each of the subscriptions that is in e.wanted, and unsubscribes from the others. Each has its own
// command, so that one which Redis's ACL refuses does not fail the rest.
func (e *Engine) send(ctx context.Context, conn rueidis.DedicatedClient, subscriptions []subscription) (refused, err error) {
	for chunk := range slices.Chunk(subscriptions, maxPipeline) {
		commands := make(rueidis.Commands, len(chunk))
		for i, s := range chunk {
			commands[i] = s.command(conn.B(), e.wanted[s] != nil)
		}
		attempt, cancel := context.WithTimeout(ctx, callTimeout)
		results := conn.DoMulti(attempt, commands...)
		cancel()
		for _, result := range results {
			if err := result.NonRedisError(); err != nil {
				return nil, err
			}
			if err := result.Error(); err != nil {
				refused = fmt.Errorf("a subscription was refused, so its clients hear nothing from Redis: %w", err)
			}
		}
	}
	if slices.ContainsFunc(subscriptions, func(s subscription) bool { return e.wanted[s] != nil }) {
		e.refused.Store(&refused)
	}
	return refused, nil
}

func (s subscription) command(b rueidis.Builder, wanted bool) rueidis.Completed {
	switch {
	case s.pattern && wanted:
		return b.Psubscribe().Pattern(s.name).Build()
	case s.pattern:
		return b.Punsubscribe().Pattern(s.name).Build()
	case wanted:
		return b.Subscribe().Channel(s.name).Build()
	}
	return b.Unsubscribe().Channel(s.name).Build()
}
