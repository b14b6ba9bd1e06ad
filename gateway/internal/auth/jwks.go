package auth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/singleflight"
	"golang.org/x/time/rate"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth/outbound"
)

const (
	// unknownKeyInterval is the least time between two fetches that tokens with an unknown key cause.
	unknownKeyInterval = 10 * time.Second
	fetchTimeout       = 5 * time.Second
	// maxKeysWithoutID bounds the signatures that one token without a "kid" makes a loop check.
	maxKeysWithoutID = 8
	maxWithdrawnKeys = 64
)

// keySet follows an identity provider's JSON Web Key Set. The loops only read it.
//
// jwkset reads each key, but its HTTP storage will not do: that takes symmetric keys, fails the whole set for one bad
// key, cannot be told to fetch, and answers alike for a key that the provider lacks and a provider that is down.
type keySet struct {
	ctx      context.Context
	client   *outbound.Client
	interval time.Duration
	log      *slog.Logger
	fetches  *prometheus.CounterVec
	wake     chan struct{}
	due      *time.Timer // each fetch sets it, whoever has caused that fetch

	fetching    singleflight.Group
	unknownKeys *rate.Limiter // on the fetches that they cause
	last        atomic.Pointer[fetched]
}

// fetched is what is known at the end of a fetch. It never changes.
type fetched struct {
	began, ended time.Time
	failed       bool
	retry        time.Duration // the pause until the next, unless it has brought keys

	keys      []key        // the last good set
	ignored   []ignoredKey // the rest of that set, which has been logged
	hadKeys   bool         // at any time
	withdrawn []string     // the ids of keys that were in an earlier set, oldest first
}

var (
	errUnknownKey   = fmt.Errorf("%w: the identity provider does not publish its key (--jwt-jwks-url)", ErrSignature)
	errProviderDown = fmt.Errorf("%w: the identity provider's keys cannot be fetched (--jwt-jwks-url)", ErrUnavailable)
	errFetchLater   = fmt.Errorf("%w: the token's key is unknown, and the identity provider was asked only just now (--jwt-jwks-url)", ErrUnavailable)
	errNoKeysYet    = errors.New("the identity provider has given no keys yet (--jwt-jwks-url)")
)

func (v *Verifier) openKeySet() error {
	o := &v.options
	if o.JWKSURL == "" {
		return nil
	}
	u, err := outbound.Parse("--jwt-jwks-url", o.JWKSURL)
	if err != nil {
		return err
	}
	if u.Scheme != "https" && !outbound.Private(u.Hostname()) {
		return errors.New("--jwt-jwks-url must start with https://, unless its host is on loopback or a private network: " +
			"whoever can change the answer can sign tokens")
	}
	s := &keySet{
		ctx: v.ctx, client: outbound.New(v.ctx, u, 1, fetchTimeout), interval: o.JWKSInterval, log: o.Log,
		fetches: o.Metrics.CounterVec("jwks_fetches_total", "Fetches of the identity provider's keys.", "outcome", "ok", "failed"),
		wake:    make(chan struct{}, 1), due: time.NewTimer(o.JWKSInterval), unknownKeys: rate.NewLimiter(rate.Every(unknownKeyInterval), 1),
	}
	s.last.Store(new(fetched))
	o.Metrics.GaugeFunc("jwks_keys", "The identity provider's keys that are in use.", func() int64 { return int64(len(s.last.Load().keys)) })
	v.keySet = s
	return nil
}

// verify checks a signature. Only a fetch that began after the token arrived proves that the provider lacks its key.
func (s *keySet) verify(t *signedToken, mayBlock bool) error {
	arrived, tooSoon := time.Now(), false
	for {
		last := s.last.Load()
		switch keys, named := last.keysFor(t); {
		case t.verifiedByAny(keys):
			return nil
		case named:
			return ErrSignature
		case !mayBlock:
			return ErrWait
		case last.failed && (last.ended.After(arrived) || tooSoon):
			return errProviderDown
		case last.began.After(arrived), tooSoon && slices.Contains(last.withdrawn, t.keyID):
			return errUnknownKey
		case tooSoon:
			return errFetchLater
		}
		tooSoon = !s.awaitFetch(func() bool { return last.ended.IsZero() || s.unknownKeys.Allow() })
	}
}

// keysFor returns the keys that may have signed t, and whether t names one of them.
func (f *fetched) keysFor(t *signedToken) (keys []key, named bool) {
	for _, k := range f.keys {
		sameID := k.id != "" && k.id == t.keyID
		if sameID || (k.id == "" || t.keyID == "") && slices.Contains(k.algorithms, t.algorithm) {
			keys = append(keys, k)
		}
		named = named || sameID
	}
	return keys[:min(len(keys), maxKeysWithoutID)], named
}

// awaitFetch shares the fetch that is running, or else makes one if mayStart says so. It reports whether there was one.
func (s *keySet) awaitFetch(mayStart func() bool) bool {
	_, err, _ := s.fetching.Do("", func() (any, error) {
		if !mayStart() {
			return nil, errFetchLater
		}
		s.refresh()
		return nil, nil
	})
	return err == nil
}

// follow fetches the set until ctx ends: at the interval, when woken, and sooner while it fails or is empty.
func (s *keySet) follow() {
	for s.ctx.Err() == nil {
		// A fetch that is already running may miss the change for which follow was woken.
		for woken := time.Now(); s.last.Load().began.Before(woken); {
			s.awaitFetch(func() bool { return true })
		}
		select {
		case <-s.ctx.Done():
		case <-s.wake:
		case <-s.due.C:
		}
	}
}

// refresh takes a new set into use, even an empty one. Only awaitFetch calls it.
func (s *keySet) refresh() {
	previous := s.last.Load()
	next := *previous
	next.began = time.Now()
	keys, ignored, err := s.fetch()
	next.ended, next.failed = time.Now(), err != nil
	next.retry = 0
	if len(keys) == 0 {
		next.retry = min(max(2*previous.retry, time.Second), time.Minute, s.interval)
	}
	s.due.Reset(cmp.Or(next.retry, s.interval))
	if err != nil {
		if !previous.failed && s.ctx.Err() == nil {
			s.log.Warn("cannot fetch --jwt-jwks-url; the keys from before stay in use", "keys", len(previous.keys), "cause", err)
		}
		s.last.Store(&next)
		s.fetches.WithLabelValues("failed").Inc()
		return
	}

	for _, old := range previous.keys {
		if old.id != "" && !slices.ContainsFunc(keys, func(k key) bool { return k.id == old.id }) {
			next.withdrawn = append(next.withdrawn, old.id)
		}
	}
	next.withdrawn = next.withdrawn[max(len(next.withdrawn)-maxWithdrawnKeys, 0):]
	next.keys, next.ignored, next.hadKeys = keys, ignored, previous.hadKeys || len(keys) > 0

	for _, k := range ignored {
		if !slices.Contains(previous.ignored, k) {
			s.log.Warn("ignoring a key of --jwt-jwks-url", "kid", k.id, "cause", k.cause)
		}
	}
	switch {
	case len(keys) == 0 && (len(previous.keys) > 0 || previous.failed || previous.ended.IsZero()):
		s.log.Warn("--jwt-jwks-url has no key for signatures, so all its tokens are refused")
	case previous.failed:
		s.log.Info("fetched --jwt-jwks-url again", "keys", len(keys))
	}
	s.last.Store(&next)
	s.fetches.WithLabelValues("ok").Inc()
}

func (s *keySet) fetch() ([]key, []ignoredKey, error) {
	body, err := s.client.Do(s.ctx, http.MethodGet, nil, outbound.Field{Name: "Accept", Value: "application/jwk-set+json, application/json"})
	if err != nil {
		return nil, nil, err
	}
	return parseKeySet(body)
}
