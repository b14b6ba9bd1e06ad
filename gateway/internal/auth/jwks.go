package auth

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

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

// keySet follows an identity provider's JSON Web Key Set. One goroutine fetches it; the loops only read.
type keySet struct {
	client   *outbound.Client
	interval time.Duration
	log      *slog.Logger
	fetches  *prometheus.CounterVec
	wake     chan struct{}
	ignored  []ignoredKey // those of the last fetch, which have been logged; only the fetching goroutine uses it

	mu        sync.Mutex
	keys      []key         // the last good set; replaced, never changed
	hadKeys   bool          // at any time
	withdrawn []string      // the ids of keys that were in an earlier set, oldest first
	last      fetchResult   // of the last fetch that has ended
	fetching  chan struct{} // closed when the fetch that is running or asked for has ended; else nil
	asked     time.Time     // when an unknown key last caused a fetch
}

type fetchResult struct {
	began, ended time.Time
	failed       bool
}

var (
	errUnknownKey   = fmt.Errorf("%w: the identity provider does not publish its key (--jwt-jwks-url)", ErrSignature)
	errProviderDown = fmt.Errorf("%w: the identity provider's keys cannot be fetched (--jwt-jwks-url)", ErrUnavailable)
	errFetchLater   = fmt.Errorf("%w: the token's key is unknown, and the identity provider was asked only just now (--jwt-jwks-url)", ErrUnavailable)
	errNoKeysYet    = errors.New("the identity provider has given no keys yet (--jwt-jwks-url)")
)

func newKeySet(ctx context.Context, o *Options) (*keySet, error) {
	u, err := outbound.Parse("--jwt-jwks-url", o.KeySetURL)
	if err != nil {
		return nil, err
	}
	if u.Scheme != "https" && !outbound.Private(u.Hostname()) {
		return nil, errors.New("--jwt-jwks-url must start with https://, unless its host is on loopback or a private network: " +
			"whoever can change the answer can sign tokens")
	}
	s := &keySet{
		client: outbound.New(ctx, u, 1, fetchTimeout), interval: o.KeySetInterval, log: o.Log,
		fetches: o.Metrics.CounterVec("jwks_fetches_total", "Fetches of the identity provider's keys.", "outcome", "ok", "failed"),
		wake:    make(chan struct{}, 1), fetching: make(chan struct{}), // the first clients wait for the first fetch
	}
	o.Metrics.GaugeFunc("jwks_keys", "The identity provider's keys that are in use.", s.size)
	return s, nil
}

// verify checks a signature. It returns errUnknownKey if a fetch may bring the token's key.
func (s *keySet) verify(t *signedToken) error {
	s.mu.Lock()
	all := s.keys
	s.mu.Unlock()

	var keys []key
	named := false
	for _, k := range all {
		sameID := k.id != "" && k.id == t.keyID
		if sameID || (k.id == "" || t.keyID == "") && slices.Contains(k.algorithms, t.algorithm) {
			keys = append(keys, k)
		}
		named = named || sameID
	}
	switch {
	case t.verifiedByAny(keys[:min(len(keys), maxKeysWithoutID)]):
		return nil
	case named:
		return ErrSignature
	}
	return errUnknownKey
}

// awaitKey blocks until verify's answer for t is final. It returns an error if that cannot be had now.
func (s *keySet) awaitKey(ctx context.Context, t *signedToken) error {
	arrived := time.Now()
	for errors.Is(s.verify(t), errUnknownKey) {
		fetching, err := s.fetchAfter(arrived, t.keyID)
		if fetching == nil {
			return err
		}
		select {
		case <-fetching:
		case <-ctx.Done():
			return errProviderDown
		}
	}
	return nil
}

// fetchAfter returns the fetch to wait for, on behalf of an unknown key that arrived at that time. With no fetch and
// no error, the keys are new enough to judge it. Only a fetch that began later proves that the provider lacks the key.
func (s *keySet) fetchAfter(arrived time.Time, keyID string) (<-chan struct{}, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.last.failed && s.last.ended.After(arrived):
		return nil, errProviderDown
	case s.last.began.After(arrived):
		return nil, nil
	case s.fetching != nil:
		return s.fetching, nil
	case time.Since(s.asked) >= unknownKeyInterval:
		s.asked, s.fetching = time.Now(), make(chan struct{})
		s.fetchSoon()
		return s.fetching, nil
	case s.last.failed:
		return nil, errProviderDown
	case slices.Contains(s.withdrawn, keyID):
		return nil, nil
	}
	return nil, errFetchLater
}

func (s *keySet) fetchSoon() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *keySet) ready() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.hadKeys {
		return errNoKeysYet
	}
	return nil
}

func (s *keySet) size() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(len(s.keys))
}

// follow fetches the set until ctx ends: at the interval, when woken, and sooner while it fails or is empty.
func (s *keySet) follow(ctx context.Context) {
	for retry := time.Second; ; {
		pause := s.interval
		if s.refresh(ctx) && s.size() > 0 {
			retry = time.Second
		} else {
			pause, retry = min(retry, s.interval), min(2*retry, time.Minute)
		}
		select {
		case <-ctx.Done():
			return
		case <-s.wake:
		case <-time.After(pause):
		}
	}
}

func (s *keySet) refresh(ctx context.Context) (ok bool) {
	s.mu.Lock()
	if s.fetching == nil {
		s.fetching = make(chan struct{})
	}
	s.mu.Unlock()

	began := time.Now()
	keys, err := s.fetch(ctx)

	s.mu.Lock()
	close(s.fetching)
	s.fetching = nil
	previous, before := s.last, len(s.keys)
	s.last = fetchResult{began: began, ended: time.Now(), failed: err != nil}
	if err == nil {
		s.replace(keys)
	}
	s.mu.Unlock()

	switch {
	case err != nil && !previous.failed && ctx.Err() == nil:
		s.log.Warn("cannot fetch --jwt-jwks-url; the keys from before stay in use", "keys", before, "cause", err)
	case err != nil:
	case len(keys) == 0 && (before > 0 || previous.failed || previous.ended.IsZero()):
		s.log.Warn("--jwt-jwks-url has no key for signatures, so all its tokens are refused")
	case previous.failed:
		s.log.Info("fetched --jwt-jwks-url again", "keys", len(keys))
	}
	outcome := "ok"
	if err != nil {
		outcome = "failed"
	}
	s.fetches.WithLabelValues(outcome).Inc()
	return err == nil
}

// replace takes a new set into use, even an empty one. mu is held.
func (s *keySet) replace(keys []key) {
	for _, old := range s.keys {
		if old.id != "" && !slices.ContainsFunc(keys, func(k key) bool { return k.id == old.id }) {
			s.withdrawn = append(s.withdrawn, old.id)
		}
	}
	s.withdrawn = s.withdrawn[max(len(s.withdrawn)-maxWithdrawnKeys, 0):]
	s.keys = keys
	s.hadKeys = s.hadKeys || len(keys) > 0
}

func (s *keySet) fetch(ctx context.Context) ([]key, error) {
	response, err := s.client.Do(ctx, http.MethodGet, nil, outbound.Field{Name: "Accept", Value: "application/jwk-set+json, application/json"})
	if err != nil {
		return nil, err
	}
	if response.Status != http.StatusOK {
		return nil, fmt.Errorf("the answer has status %d", response.Status)
	}
	keys, ignored, err := parseKeySet(response.Body)
	for _, k := range ignored {
		if !slices.Contains(s.ignored, k) {
			s.log.Warn("ignoring a key of --jwt-jwks-url", "kid", k.id, "cause", k.cause)
		}
	}
	s.ignored = ignored
	return keys, err
}
