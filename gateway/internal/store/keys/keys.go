// Package keys remembers the idempotency keys of topics without history.
//
// A key has one record for each topic, which says how many of the call's publications have gone out there. A call
// claims its records by compare-and-set, publishes what is left, and releases them with the new counts. Only the
// claim's owner knows what it has published, so nobody else ever takes a claim over.
package keys

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash/crc64"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// maxRecords bounds what is remembered. Beyond it the oldest record is forgotten.
	maxRecords = 250_000
	// minLifetime is how long a record is kept at least.
	minLifetime = 5 * time.Minute
	// maxClaims bounds one node's claims, including those that wait for the store to take their release.
	maxClaims = 4096
	// releaseTimeout is how long a call waits for the store to take its release.
	releaseTimeout = 3 * time.Second
	// abandonedAfter is longer than any call holds a claim while its node can reach the store.
	abandonedAfter = time.Minute
)

var (
	// ErrReused is for a key that stands for other content.
	ErrReused = errors.New("this Idempotency-Key has been used for another publication to the topic")
	// ErrAbandoned is for a key whose claim has not been released, and may never be.
	ErrAbandoned = errors.New("a node was lost during an earlier call with this Idempotency-Key, so it is unknown " +
		"what that call published; to publish in any case, use a new key")

	errInUse = errors.New("an earlier call with this Idempotency-Key has not ended yet")
)

// id names a key in one topic.
type id [16]byte

// record is what is known of an id. The zero record stands for none.
type record struct {
	owner uint64 // the claim that holds it, or 0
	sent  int    // how many publications have gone out
	sum   uint64 // of those publications

	revision uint64
	age      time.Duration // when it was read
}

// table holds the records.
type table interface {
	// open fails if nothing can be written for now.
	open(ctx context.Context) error
	// get returns the records that exist.
	get(ctx context.Context, ids []id) (map[id]record, error)
	// swap stores all records or none, each in place of the revision that it names, and else fails with
	// [store.ErrConflict]. They get consecutive revisions, of which it returns the first.
	swap(ctx context.Context, ids []id, records []record) (uint64, error)
}

// Keys is one node's access to the keys. It is safe for concurrent use.
type Keys struct {
	table  table
	claims *semaphore.Weighted
	ctx    context.Context // of the releases
	cancel context.CancelFunc
}

// New returns keys that are remembered for lifetime: in s, or in memory if s is nil. It creates nothing in s.
func New(s *store.Store, lifetime time.Duration) *Keys {
	lifetime = max(lifetime, minLifetime)
	k := &Keys{table: newMemory(lifetime, maxRecords), claims: semaphore.NewWeighted(maxClaims)}
	if s != nil {
		k.table = newStream(s, lifetime, maxRecords)
	}
	k.ctx, k.cancel = context.WithCancel(context.Background())
	return k
}

// Close gives up the releases that the store has not taken.
func (k *Keys) Close() {
	k.cancel()
	_ = k.claims.Acquire(context.Background(), maxClaims) // that context never ends
}

// Part is one call's publications to one topic. It serves for one claim.
type Part struct {
	Topic string
	// Sent is how many of them have gone out, in this call or an earlier one. The caller counts on from there.
	Sent int

	sums  []uint64 // of the first publication, of the first two, and so on
	id    id
	known record // as it was last read or written
	held  bool   // the stored record is the claim's, or may yet become so
	base  uint64 // the latest revision that a write was to replace
}

var polynomial = crc64.MakeTable(crc64.ECMA)

// Add notes the content of the next publication.
func (p *Part) Add(content []byte) {
	p.sums = append(p.sums, crc64.Update(p.sumOf(len(p.sums)), polynomial, content))
}

// Len returns the number of publications.
func (p *Part) Len() int { return len(p.sums) }

func (p *Part) sumOf(count int) uint64 {
	if count == 0 {
		return 0
	}
	return p.sums[count-1]
}

// Claim waits until no other call publishes under key to the parts' topics, and brings each part's Sent up to date.
// Unless it fails, the caller must call Release. The deadline ends only the wait for other calls, so that a call with very
// many topics can still succeed.
func (k *Keys) Claim(ctx context.Context, key string, parts []*Part, deadline time.Time) (*Claim, error) {
	if err := k.table.open(ctx); err != nil {
		return nil, err
	}
	if !k.claims.TryAcquire(1) {
		return nil, fmt.Errorf("%w: %d calls with an Idempotency-Key are waiting for it", store.ErrUnavailable, maxClaims)
	}
	keySum := sha256.Sum256([]byte(key))
	for _, p := range parts {
		sum := sha256.Sum256(append(keySum[:], p.Topic...))
		p.id = id(sum[:])
	}
	// All calls take their records in one order, so no two wait for each other.
	parts = slices.SortedFunc(slices.Values(parts), func(a, b *Part) int { return slices.Compare(a.id[:], b.id[:]) })
	c := &Claim{keys: k, owner: rand.Uint64() | 1, parts: parts}
	for group := range slices.Chunk(parts, log.MaxBatch) {
		if err := c.take(ctx, group, deadline); err != nil {
			c.Release()
			return nil, err
		}
	}
	return c, nil
}
