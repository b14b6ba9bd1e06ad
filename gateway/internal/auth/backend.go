package auth

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth/outbound"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// queuedPerCall is how many questions may wait for each call that may be in flight.
const queuedPerCall = 64

// BackendOptions says who decides about clients without a token. URL or Ask turns that on.
type BackendOptions struct {
	URL string
	Ask Asker
	// Timeout bounds a client's wait, for its turn and for the answer together.
	Timeout time.Duration
	// MaxCalls bounds the calls in flight.
	MaxCalls int
	// CacheTime is how long an answer is reused.
	CacheTime time.Duration
}

func (o *BackendOptions) on() bool { return o.URL != "" || o.Ask != nil }

// backend asks about clients, once for all who have the same question at about the same time.
type backend struct {
	BackendOptions
	verifier *Verifier
	limit    *limit.Limit
	failing  atomic.Bool // the last failure has been logged

	outcomes *prometheus.CounterVec
	reused   prometheus.Counter

	mu      sync.Mutex
	calls   map[digest]*call // queued or in flight
	queued  []*call          // oldest first
	workers int              // each has one call in flight
	cache   answerCache
}

// answer is a grant or a refusal.
type answer struct {
	grant *Grant
	err   error
}

type call struct {
	key        digest
	question   *Question
	generation uint64 // the cache's, when the question came

	deadline context.Context // ends when the answer is set, or the time is up
	cancel   context.CancelFunc
	answer   atomic.Pointer[answer]
}

var errBackendDown = fmt.Errorf("%w: the back end has given no usable answer (--auth-url)", ErrUnavailable)

func newBackend(v *Verifier) (*backend, error) {
	o := &v.options
	b := &backend{BackendOptions: o.Backend, verifier: v, calls: map[digest]*call{}}
	if b.URL != "" {
		if b.Ask != nil {
			return nil, errors.New("give --auth-url or Config.AuthFunc, not both")
		}
		u, err := outbound.Parse("--auth-url", b.URL)
		if err != nil {
			return nil, err
		}
		b.Ask = askURL(outbound.New(v.ctx, u, b.MaxCalls, b.Timeout))
	}
	if !o.OriginsListed {
		v.log.Warn("the back end gets no cookies until --allow-origin lists your site's origins")
	}
	b.limit = o.Limits.Define("max-auth-calls", b.MaxCalls, "too many clients are waiting for the %d calls to the back end")
	b.outcomes = o.Metrics.CounterVec("auth_calls_total", "Calls that asked the back end about a client.", "outcome", "admitted", "refused", "failed")
	b.reused = o.Metrics.Counter("auth_reused_total", "Clients that got a cached answer, or shared another's call.")
	return b, nil
}

// fromCache returns the cached answer, or ErrWait.
func (b *backend) fromCache(q *Question) (*Grant, error) {
	key := q.digest()
	b.mu.Lock()
	a, found := b.cached(key)
	b.mu.Unlock()
	if !found {
		return nil, ErrWait
	}
	b.reused.Inc()
	return b.apply(q, a)
}

// cached looks up an answer. An expired grant counts as not found, as the back end may renew it. mu is held.
func (b *backend) cached(key digest) (answer, bool) {
	now := time.Now()
	a, found := b.cache.get(key, now)
	expires := a.grant.Expires()
	return a, found && (expires.IsZero() || now.Before(expires))
}

func (b *backend) apply(q *Question, a answer) (*Grant, error) {
	switch {
	case a.err == nil:
		return b.verifier.checkStillValid(a.grant)
	case q.cookieWithheld && !errors.Is(a.err, ErrUnavailable):
		return nil, fmt.Errorf("%w; it was not shown the cookies, as that needs --allow-origin", a.err)
	}
	return nil, a.err
}

// decide blocks until the question has an answer, or Timeout has passed.
func (b *backend) decide(q *Question) (*Grant, error) {
	key := q.digest()
	b.mu.Lock()
	a, found := b.cached(key)
	c := b.calls[key]
	switch {
	case found || c != nil:
		b.reused.Inc()
	case len(b.calls) >= b.MaxCalls*(1+queuedPerCall):
		a, found = answer{err: fmt.Errorf("%w: %w", ErrUnavailable, b.limit.Refuse())}, true
	default:
		c = b.enqueue(key, q)
	}
	b.mu.Unlock()
	if !found {
		<-c.deadline.Done()
		a = (answer{err: errBackendDown})
		if c.answer.Load() != nil {
			a = *c.answer.Load()
		}
	}
	return b.apply(q, a)
}

// enqueue queues a call for a worker goroutine. Its waiters then time out even if Ask ignores its context. mu is held.
func (b *backend) enqueue(key digest, q *Question) *call {
	c := &call{key: key, question: q, generation: b.cache.generation}
	c.deadline, c.cancel = context.WithTimeout(b.verifier.ctx, b.Timeout)
	b.calls[key], b.queued = c, append(b.queued, c)
	context.AfterFunc(c.deadline, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.remove(c)
		b.dropExpired()
	})
	if b.workers < b.MaxCalls {
		b.workers++
		go b.work()
	}
	return c
}

// remove lets the next equal question start a call of its own. mu is held.
func (b *backend) remove(c *call) {
	if b.calls[c.key] == c {
		delete(b.calls, c.key)
	}
}

// dropExpired drops the calls whose time ran out before their turn. mu is held.
func (b *backend) dropExpired() {
	for len(b.queued) > 0 && b.queued[0].deadline.Err() != nil {
		b.queued[0], b.queued = nil, b.queued[1:]
		_ = b.limit.Refuse()
	}
}

// work makes calls until none is queued.
func (b *backend) work() {
	for c := b.next(); c != nil; c = b.next() {
		a := b.ask(c.deadline, c.question)
		c.answer.Store(&a)
		b.mu.Lock()
		b.remove(c)
		if b.CacheTime > 0 && c.generation == b.cache.generation && !errors.Is(a.err, ErrUnavailable) {
			b.cache.put(c.key, a, time.Now(), b.CacheTime)
		}
		b.mu.Unlock()
		c.cancel()
	}
}

// next takes the newest call, or retires the worker. Under overload the oldest call has too little time left
// for an answer, so first in, first out would keep the back end busy and admit nobody.
func (b *backend) next() (c *call) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.dropExpired()
	last := len(b.queued) - 1
	if last < 0 {
		b.workers--
		return nil
	}
	c, b.queued[last], b.queued = b.queued[last], nil, b.queued[:last]
	return c
}

func (b *backend) ask(ctx context.Context, q *Question) answer {
	v := b.verifier
	var claims []byte
	err := errors.New("the function panicked")
	v.options.Metrics.Contain(v.log, "an authorisation function", func() { claims, err = b.Ask(ctx, *q) })
	var grant *Grant
	if err == nil {
		grant, err = b.grant(claims)
	}

	outcome := "admitted"
	switch {
	case errors.Is(err, ErrUnauthenticated): // drop any text that an AuthFunc has wrapped around it
		outcome, err = "refused", ErrUnauthenticated
	case errors.Is(err, ErrForbidden):
		outcome, err = "refused", ErrForbidden
	case errors.Is(err, ErrNotYetValid):
		outcome = "refused"
	case err != nil:
		// The cause can name internal hosts, so it is for the log alone.
		if !b.failing.Swap(true) && v.ctx.Err() == nil {
			v.log.Warn("the back end cannot decide about clients, which get 503 (--auth-url)", "cause", err)
		}
		b.outcomes.WithLabelValues("failed").Inc()
		return answer{err: errBackendDown}
	}
	if b.failing.Swap(false) {
		v.log.Info("the back end decides about clients again")
	}
	b.outcomes.WithLabelValues(outcome).Inc()
	return answer{grant, err}
}

func (b *backend) grant(claims []byte) (*Grant, error) {
	members, err := jsonscan.Object(nil, bytes.TrimPrefix(claims, byteOrderMark))
	if err != nil {
		return nil, fmt.Errorf("the answer is not a JSON object of claims: %w", err)
	}
	rules, grants := &b.verifier.options.Rules, grantsClaim
	if rules.Claim != "" && members.Get(rules.Claim) != nil {
		grants = rules.Claim
	}
	return rules.grant(object(members), grants, time.Now())
}

// Forget drops the back end's cached answers for a subject, so that it is asked again.
func (v *Verifier) Forget(subject string) {
	if v != nil && v.backend != nil {
		v.backend.mu.Lock()
		defer v.backend.mu.Unlock()
		v.backend.cache.forget(subject)
	}
}
