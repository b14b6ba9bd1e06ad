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
	slots    chan struct{} // holds one value for each call in flight
	failing  atomic.Bool   // the last failure has been logged

	outcomes *prometheus.CounterVec
	reused   prometheus.Counter

	mu    sync.Mutex
	calls map[digest]*call // queued or in flight
	cache answerCache
}

// answer is a grant or a refusal.
type answer struct {
	grant *Grant
	err   error
}

type call struct {
	deadline context.Context // ends when the answer is set, or the time is up
	answer   atomic.Pointer[answer]
}

var errBackendDown = fmt.Errorf("%w: the back end has given no usable answer (--auth-url)", ErrUnavailable)

func newBackend(v *Verifier) (*backend, error) {
	o := &v.options
	b := &backend{BackendOptions: o.Backend, verifier: v, slots: make(chan struct{}, o.Backend.MaxCalls), calls: map[digest]*call{}}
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

// recall returns the cached answer, or ErrWait.
func (b *backend) recall(q *Question) (*Grant, error) {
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

// cached leaves out a grant that has run out, as the back end may well renew it. mu is held.
func (b *backend) cached(key digest) (answer, bool) {
	now := time.Now()
	a, found := b.cache.get(key, now)
	expires := a.grant.Expires()
	return a, found && (expires.IsZero() || now.Before(expires))
}

func (b *backend) apply(q *Question, a answer) (*Grant, error) {
	switch {
	case a.err == nil:
		return b.verifier.current(a.grant)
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
		c = b.start(key, q)
	}
	b.mu.Unlock()
	if !found {
		<-c.deadline.Done()
		if a = (answer{err: errBackendDown}); c.answer.Load() != nil {
			a = *c.answer.Load()
		}
	}
	return b.apply(q, a)
}

// start runs a call apart from its waiters, who so leave in time even if Ask ignores its context. mu is held.
func (b *backend) start(key digest, q *Question) *call {
	ctx, cancel := context.WithTimeout(b.verifier.ctx, b.Timeout)
	c, generation := &call{deadline: ctx}, b.cache.generation
	b.calls[key] = c
	context.AfterFunc(ctx, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.calls[key] == c {
			delete(b.calls, key)
		}
	})
	go func() {
		defer cancel()
		select {
		case b.slots <- struct{}{}:
			defer func() { <-b.slots }()
		case <-ctx.Done():
			_ = b.limit.Refuse()
			return
		}
		a := b.ask(ctx, q)
		c.answer.Store(&a)
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.calls[key] == c {
			delete(b.calls, key)
		}
		if b.CacheTime > 0 && generation == b.cache.generation && !errors.Is(a.err, ErrUnavailable) {
			b.cache.put(key, a, time.Now(), b.CacheTime)
		}
	}()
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
	case errors.Is(err, ErrUnauthenticated): // without what a function has wrapped around it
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
