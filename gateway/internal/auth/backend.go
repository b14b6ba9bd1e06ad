package auth

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/jellydator/ttlcache/v3"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth/outbound"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

const (
	// queuedPerCall is how many questions may wait for each call that may be in flight.
	queuedPerCall = 64
	// maxCacheBytes bounds the cache, in which an answer counts cachedWeight more than its grant.
	maxCacheBytes = 16 << 20
	cachedWeight  = 400
)

// backend asks about clients, once for all who have the same question at about the same time.
type backend struct {
	*Options
	verifier *Verifier
	source   asker
	limit    *limit.Limit
	failing  atomic.Bool // the last failure has been logged

	outcomes *prometheus.CounterVec
	reused   prometheus.Counter

	cache *ttlcache.Cache[digest, answer]

	mu      sync.Mutex
	calls   map[digest]func() answer // queued or in flight; each blocks until it has ended
	queued  []*call                  // oldest first
	running int                      // calls in flight
	// generation counts the calls of Forget. An answer that was asked for before one is not kept.
	generation uint64
}

// answer is a grant or a refusal.
type answer struct {
	grant *Grant
	err   error
}

func weigh(item ttlcache.CostItem[digest, answer]) uint64 {
	if item.Value.grant == nil {
		return cachedWeight
	}
	return cachedWeight + uint64(len(item.Value.grant.entries))
}

type call struct {
	key        digest
	question   *Question
	generation uint64 // when the question came
	deadline   context.Context
	answered   chan answer
}

var errBackendDown = fmt.Errorf("%w: the back end has given no usable answer (--auth-url)", ErrUnavailable)

func (v *Verifier) openBackend() error {
	o := &v.options
	if !o.hasBackend() {
		return nil
	}
	source := askFunc(o.AuthFunc)
	if o.URL != "" {
		u, err := outbound.Parse("--auth-url", o.URL)
		if err != nil {
			return err
		}
		source = askURL(outbound.New(v.ctx, u, o.MaxCalls, o.Timeout))
	}
	if !o.OriginsListed {
		o.Log.Warn("the back end gets no cookies until --allow-origin lists your site's origins")
	}
	v.backend = &backend{
		Options: o, verifier: v, source: source, calls: map[digest]func() answer{},
		limit:    o.Limits.Declare(flagtag.Of(&o.Auth, &o.MaxCalls)),
		outcomes: o.Metrics.CounterVec("auth_calls_total", "Calls that asked the back end about a client.", "outcome", "admitted", "refused", "failed"),
		reused:   o.Metrics.Counter("auth_reused_total", "Clients that got a cached answer, or shared another's call."),
		cache:    ttlcache.New(ttlcache.WithDisableTouchOnHit[digest, answer](), ttlcache.WithMaxCost(maxCacheBytes, weigh)),
	}
	return nil
}

// decide returns the cached answer. Without one it blocks, if it may, until the back end answers or Timeout has passed.
func (b *backend) decide(q *Question, mayBlock bool) (*Grant, error) {
	await := b.join(q, mayBlock)
	if await == nil {
		return nil, ErrWait
	}
	switch a := await(); {
	case a.err == nil:
		return b.verifier.checkStillValid(a.grant)
	case q.cookieWithheld && !errors.Is(a.err, ErrUnavailable):
		return nil, fmt.Errorf("%w; it was not shown the cookies, as that needs --allow-origin", a.err)
	default:
		return nil, a.err
	}
}

// join returns the source of a question's answer: the cache, an equal call, or a new one. It is nil if it would block and may not.
func (b *backend) join(q *Question, mayBlock bool) func() answer {
	key := q.digest()
	b.mu.Lock()
	defer b.mu.Unlock()
	switch cached := b.cache.Get(key); {
	case cached != nil && !cached.Value().grant.expired(): // the back end may renew an expired one
		b.reused.Inc()
		return cached.Value
	case !mayBlock:
		return nil
	case b.calls[key] != nil:
		b.reused.Inc()
	case len(b.calls) >= b.MaxCalls*(1+queuedPerCall):
		return func() answer { return answer{err: fmt.Errorf("%w: %w", ErrUnavailable, b.limit.Refuse())} }
	default:
		b.calls[key] = sync.OnceValue(func() answer { return b.call(key, q) })
	}
	return b.calls[key]
}

// call has another goroutine ask, so that the clients time out even if an AuthFunc ignores its context.
func (b *backend) call(key digest, q *Question) answer {
	deadline, cancel := context.WithTimeout(b.verifier.ctx, b.Timeout)
	defer cancel()
	b.mu.Lock()
	c := &call{key: key, question: q, generation: b.generation, deadline: deadline, answered: make(chan answer, 1)}
	b.queued = append(b.queued, c)
	b.startNewest()
	b.mu.Unlock()

	a := answer{err: errBackendDown}
	select {
	case a = <-c.answered:
	case <-deadline.Done():
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.calls, key)
	if i := slices.Index(b.queued, c); i >= 0 { // its time ran out before its turn
		b.queued = slices.Delete(b.queued, i, i+1)
		_ = b.limit.Refuse()
	}
	return a
}

// startNewest starts a call if there is room. Under overload the oldest call has too little time left for
// an answer, so first in, first out would keep the back end busy and admit nobody. mu is held.
func (b *backend) startNewest() {
	if last := len(b.queued) - 1; last >= 0 && b.running < b.MaxCalls && b.queued[last].deadline.Err() == nil {
		b.running++
		go b.run(b.queued[last])
		b.queued = slices.Delete(b.queued, last, last+1)
	}
}

func (b *backend) run(c *call) {
	a := b.ask(c.deadline, c.question)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.CacheTime > 0 && c.generation == b.generation && !errors.Is(a.err, ErrUnavailable) {
		b.cache.Set(c.key, a, b.CacheTime) // old answers go as room is needed; a sweep would hold up the loops
	}
	c.answered <- a
	b.running--
	b.startNewest()
}

func (b *backend) ask(ctx context.Context, q *Question) answer {
	var claims []byte
	err := errors.New("the function panicked")
	b.Metrics.Contain(b.Log, "an authorisation function", func() { claims, err = b.source(ctx, *q) })
	var grant *Grant
	if err == nil {
		grant, err = b.readAnswer(claims)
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
		if !b.failing.Swap(true) && b.verifier.ctx.Err() == nil {
			b.Log.Warn("the back end cannot decide about clients, which get 503 (--auth-url)", "cause", err)
		}
		b.outcomes.WithLabelValues("failed").Inc()
		return answer{err: errBackendDown}
	}
	if b.failing.Swap(false) {
		b.Log.Info("the back end decides about clients again")
	}
	b.outcomes.WithLabelValues(outcome).Inc()
	return answer{grant, err}
}

func (b *backend) readAnswer(text []byte) (*Grant, error) {
	claims, err := parseObject(text)
	if err != nil {
		return nil, fmt.Errorf("the answer is not a JSON object of claims: %w", err)
	}
	if _, named := claims[b.Claim]; named && b.Claim != "" {
		return b.grant(claims, b.Claim)
	}
	return b.grant(claims, grantsClaim)
}

// Forget drops the back end's cached answers for a subject, so that it is asked again.
func (v *Verifier) Forget(subject string) {
	if v == nil || v.backend == nil {
		return
	}
	b := v.backend
	b.mu.Lock()
	b.generation++
	b.mu.Unlock()
	for key, item := range b.cache.Items() {
		if item.Value().grant.Subject() == subject {
			b.cache.Delete(key)
		}
	}
}
