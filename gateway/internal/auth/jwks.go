package auth

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/MicahParks/jwkset"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth/outbound"
)

const (
	// unknownKeyInterval is the least time between two fetches that tokens with an unknown "kid" cause.
	unknownKeyInterval = 10 * time.Second
	fetchTimeout       = 5 * time.Second
	// maxKeysWithoutID bounds the signatures that one token without a "kid" makes a loop check.
	maxKeysWithoutID = 8
)

var byteOrderMark = []byte("\ufeff")

// keySet follows an identity provider's JSON Web Key Set. One goroutine fetches it; the loops only read.
type keySet struct {
	client   *outbound.Client
	interval time.Duration
	log      *slog.Logger
	fetches  *prometheus.CounterVec
	wake     chan struct{}
	ignored  []ignoredKey // those of the last fetch, which have been logged; only the fetching goroutine uses it

	mu       sync.Mutex
	keys     []key         // the last good set; replaced, never changed
	failed   bool          // the last fetch
	fetching chan struct{} // closed when the fetch that is running or asked for has ended; else nil
	asked    time.Time     // when an unknown "kid" last caused a fetch
}

var (
	errUnknownKey   = fmt.Errorf(`%w: the identity provider has no key with its "kid" (--jwt-jwks-url)`, ErrSignature)
	errProviderDown = fmt.Errorf("%w: the identity provider's keys cannot be fetched (--jwt-jwks-url)", ErrUnavailable)
)

// verify checks a signature. With mayWait it returns ErrWait if a fetch may bring the token's key.
func (s *keySet) verify(t *signedToken, mayWait bool) error {
	keys, err := s.keysFor(t, mayWait)
	if err == nil && !t.verifiedByAny(keys) {
		return ErrSignature
	}
	return err
}

func (s *keySet) keysFor(t *signedToken, mayWait bool) (keys []key, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, k := range s.keys {
		if k.id == t.keyID && k.id != "" || (k.id == "" || t.keyID == "") && slices.Contains(k.algorithms, t.algorithm) {
			keys = append(keys, k)
		}
	}
	switch {
	case keys != nil || t.keyID == "" && s.keys != nil:
		return keys[:min(len(keys), maxKeysWithoutID)], nil
	case mayWait && s.fetching != nil:
		return nil, ErrWait
	case mayWait && time.Since(s.asked) >= unknownKeyInterval:
		s.asked, s.fetching = time.Now(), make(chan struct{})
		s.fetchSoon()
		return nil, ErrWait
	case s.failed || s.keys == nil:
		return nil, errProviderDown
	}
	return nil, errUnknownKey
}

func (s *keySet) fetchSoon() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// await returns when the fetch in progress, if any, has ended, and reports whether the last one succeeded.
func (s *keySet) await(ctx context.Context) (ok bool) {
	s.mu.Lock()
	fetching := s.fetching
	s.mu.Unlock()
	if fetching != nil {
		select {
		case <-fetching:
		case <-ctx.Done():
			return false
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.failed
}

func (s *keySet) size() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(len(s.keys))
}

// follow fetches the set until ctx ends: at the interval, when woken, and sooner after a failure.
func (s *keySet) follow(ctx context.Context) {
	for retry := time.Second; ; {
		pause := s.interval
		if s.refresh(ctx) {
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

	keys, err := s.fetch(ctx)

	s.mu.Lock()
	close(s.fetching)
	wasFailing := s.failed
	if s.fetching, s.failed = nil, err != nil; err == nil {
		s.keys = keys
	}
	kept := len(s.keys)
	s.mu.Unlock()

	switch {
	case err != nil && !wasFailing && ctx.Err() == nil:
		s.log.Warn("cannot fetch --jwt-jwks-url; the keys from before stay in use", "keys", kept, "cause", err)
	case err == nil && wasFailing:
		s.log.Info("fetched --jwt-jwks-url again", "keys", kept)
	}
	outcome := "ok"
	if err != nil {
		outcome = "failed"
	}
	s.fetches.WithLabelValues(outcome).Inc()
	return err == nil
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

// ignoredKey may be meant for signatures, but cannot be used.
type ignoredKey struct{ id, cause string }

// parseKeySet skips the keys that cannot verify tokens: providers also publish keys for encryption.
func parseKeySet(body []byte) (keys []key, ignored []ignoredKey, err error) {
	set, err := jsonscan.Object(nil, bytes.TrimPrefix(body, byteOrderMark))
	if err != nil {
		return nil, nil, fmt.Errorf("the answer is not a JSON object: %w", err)
	}
	if set.Get("jwks_uri") != nil {
		return nil, nil, errors.New(`the answer is the provider's discovery document; use the URL in its "jwks_uri"`)
	}
	items, err := jsonscan.Array(nil, set.Get("keys"))
	if err != nil {
		return nil, nil, errors.New(`the answer has no "keys" array`)
	}
	for _, item := range items {
		var fields jwkset.JWKMarshal
		var k key
		err := json.Unmarshal(item, &fields)
		if fields.USE == jwkset.UseEnc || len(fields.KEYOPS) > 0 && !slices.Contains(fields.KEYOPS, jwkset.KeyOpsVerify) {
			continue
		}
		if err == nil {
			k, err = parseJWK(fields)
		}
		if err != nil {
			ignored = append(ignored, ignoredKey{fields.KID, err.Error()})
		} else {
			keys = append(keys, k)
		}
	}
	if keys == nil {
		return nil, ignored, fmt.Errorf("the set has no key for signatures: %w", errWeakKey)
	}
	return keys, ignored, nil
}

// toBase64URL mends the numbers of a provider that writes them in standard base64.
var toBase64URL = strings.NewReplacer("+", "-", "/", "_").Replace

func parseJWK(fields jwkset.JWKMarshal) (k key, err error) {
	// The certificates only repeat the key, and Go refuses some that others accept, as with a negative serial number.
	fields.X5C = nil
	fields.N, fields.E, fields.X, fields.Y = toBase64URL(fields.N), toBase64URL(fields.E), toBase64URL(fields.X), toBase64URL(fields.Y)
	// Leaving the Private option off refuses symmetric keys, which anyone who can fetch the set would know.
	jwk, err := jwkset.NewJWKFromMarshal(fields, jwkset.JWKMarshalOptions{}, jwkset.JWKValidateOptions{SkipAll: true})
	if err != nil {
		return k, err
	}
	if k, err = publicKey(jwk.Key()); err != nil {
		return k, err
	}
	if k.id = fields.KID; fields.ALG != "" {
		only := canonicalAlgorithm(string(fields.ALG))
		if !slices.Contains(k.algorithms, only) {
			return k, fmt.Errorf(`its "alg" must be one of %s`, strings.Join(k.algorithms, ", "))
		}
		k.algorithms = []string{only}
	}
	return k, nil
}
