package recorder

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/bytedance/sonic"
	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

const (
	// roundTimeout covers the lapse of a lease, or an engine's silence, and the gap that follows.
	roundTimeout = 10 * time.Second
	askTimeout   = 2 * time.Second
	// maxQuestions is how many may wait for the holder. A node asks one at a time.
	maxQuestions = 1024
)

var (
	errNoHolder    = errors.New("no node answers for the lease")
	errUnconfirmed = fmt.Errorf("%w: no node confirms that what engines deliver is stored", store.ErrUnavailable)
)

// coverage says on which patterns all that the brokers have published is stored. It never changes. In an outage it is
// empty, and it is nil where there is no engine.
type coverage struct {
	Heard, Refused []string
	SingleServer   bool
	Leaving        bool // the holder is looking for an heir
}

func matchesAny(patterns []string, topic string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return glob.Match(pattern, topic) })
}

func (c *coverage) inOutage() bool { return len(c.Heard)+len(c.Refused) == 0 }

func (c *coverage) misses(topic string) bool { return c != nil && !matchesAny(c.Heard, topic) }

func (c *coverage) refuses(topic string) bool {
	return c != nil && matchesAny(c.Refused, topic) && c.misses(topic)
}

func (c *coverage) unheard(patterns []string) []string {
	if c == nil {
		return nil
	}
	return without(patterns, c.Heard)
}

// question is what a node asks the holder.
type question struct {
	Eligible bool // the node could take over

	// These are for a handover.
	Term, Heir string
	Received   uint64
	Heard      []string
}

type answer struct {
	Coverage coverage
	Received uint64
	Yielded  bool
}

func (r *Recorder) subject() string { return r.store.Prefix + ".recorder" }

// newRounds returns the queue of those who wait for a confirmation. All that wait together share one.
func (r *Recorder) newRounds() *log.Writer[func(*coverage, error)] {
	var latest *coverage
	return log.NewWriter(log.WriteRules[func(*coverage, error)]{
		Commit: func(ctx context.Context, _ []func(*coverage, error)) (err error) {
			latest, err = r.round(ctx)
			return err
		},
		Finish: func(done func(*coverage, error), err error) { done(latest, err) },
	})
}

// confirm calls done once the coverage is known as of the call, or later. done must not block.
func (r *Recorder) confirm(done func(*coverage, error)) {
	if err := r.rounds.Submit(0, func() (func(*coverage, error), error) { return done, nil }); err != nil {
		done(nil, err)
	}
}

// refresh starts a round that nobody waits for.
func (r *Recorder) refresh() {
	if r.refreshing.Swap(true) {
		return
	}
	r.confirm(func(c *coverage, _ error) {
		r.refreshing.Store(false)
		if c != nil && c.Leaving && r.eligible() {
			r.Changed()
		}
	})
}

func (r *Recorder) round(ctx context.Context) (*coverage, error) {
	ctx, cancel := context.WithTimeout(ctx, roundTimeout)
	defer cancel()
	for range wait.Backoff(ctx, time.Millisecond, 50*time.Millisecond) {
		c, err := r.tryRound(ctx)
		if err == nil {
			r.coverage.Store(c)
			return c, nil
		}
		if err := r.store.AwaitConnection(ctx); err != nil {
			return nil, err
		}
	}
	return nil, errUnconfirmed
}

func (r *Recorder) tryRound(ctx context.Context) (*coverage, error) {
	if t := r.term.Load(); t != nil && t.opened.Load() {
		return t.confirm(ctx)
	}
	value, _, err := r.meta.Lease(ctx, leaseName)
	switch {
	case err != nil:
		return nil, err
	case value == down:
		return new(coverage), nil
	case !inUse(value) && !r.eligible():
		return nil, nil
	case isHeld(value) && r.store.Shared():
		a, err := r.ask(ctx, question{Eligible: r.eligible()})
		return &a.Coverage, err
	}
	return nil, errNoHolder
}

func (r *Recorder) ask(ctx context.Context, q question) (a answer, err error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	data, _ := sonic.ConfigStd.Marshal(q) // it holds only text and numbers
	reply, err := r.store.Request(ctx, &nats.Msg{Subject: r.subject(), Data: data})
	if err == nil {
		err = sonic.ConfigStd.Unmarshal(reply.Data, &a)
	}
	return a, err
}

// answer is the holder's side of ask. A question that it cannot answer times out.
func (t *term) answer(msg *nats.Msg) {
	var q question
	if err := sonic.ConfigStd.Unmarshal(msg.Data, &q); err != nil {
		return
	}
	respond := func(a answer) {
		data, _ := sonic.ConfigStd.Marshal(a) // as in ask
		_ = msg.Respond(data)                 // the node asks again
	}
	if q.Eligible {
		t.successor.Store(new(time.Now()))
	}
	if q.Heir != "" {
		respond(t.yield(q))
		return
	}
	t.Recorder.confirm(func(c *coverage, err error) {
		if err == nil && c != nil {
			respond(answer{Coverage: *c})
		}
	})
}
