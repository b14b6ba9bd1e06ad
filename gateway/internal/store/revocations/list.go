// Package revocations stores which users' earlier tokens are refused. Every node follows the stream and has the whole
// list in memory, so checking a token needs no call on the store.
//
// The stream has one subject for each user and keeps that subject's last record. A revocation is lifted by a record
// that has already expired. Any node purges expired records. A node that finds a record missing therefore cannot know
// what it said, and reads the whole stream again.
//
// JetStream passes over a damaged record, or cuts its file off there, and either would let a user back in. So a second
// stream holds a copy of each record, and each of the two is repaired from the other.
package revocations

import (
	"context"
	"iter"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// pollInterval is how soon a node that was cut off finds what it has missed.
	pollInterval            = time.Second
	maxPendingAnnouncements = 4096
)

// List is one node's copy of the revocations. It is safe for concurrent use, and
// only the methods that take a context block.
type List struct {
	streams   *pair
	follower  *log.Follower
	maxUsers  *limit.Limit
	onRevoked func(user string)

	mu      sync.RWMutex
	entries map[string]entry // by user

	writing sync.Mutex // keeps this node's own writes from passing the limit together
}

// Open reads the list and follows it until the store closes. onRevoked hears of each later
// revocation once the list has it, and must not block.
func Open(ctx context.Context, s *store.Store, maxUsers *limit.Limit, onRevoked func(user string)) (_ *List, err error) {
	l := &List{maxUsers: maxUsers, onRevoked: onRevoked}
	l.streams, err = openPair(ctx, s)
	if err != nil {
		return nil, err
	}
	found, err := l.streams.repair(ctx, nil)
	if found.entries == nil || found.beyondRepair() {
		return nil, err
	}
	l.reportRepair(ctx, err) // the list is whole all the same
	l.entries = found.entries
	l.follower = log.NewFollower(l.streams.main.Stream, found.main.end, l)
	s.Go(func(ctx context.Context) { l.follower.Run(ctx, maxPendingAnnouncements, pollInterval) })
	s.Go(l.maintain)
	return l, nil
}

// now is the time by which revocations expire: both this node's clock and that of NATS must have got there.
func (l *List) now() time.Time { return earliest(time.Now(), l.streams.main.Now()) }

func earliest(times ...time.Time) time.Time { return slices.MinFunc(times, time.Time.Compare) }

// Get returns a user's revocation, if one is in force.
func (l *List) Get(user string) (r Revocation, revoked bool) {
	l.mu.RLock()
	e, found := l.entries[user]
	l.mu.RUnlock()
	return e.Revocation, found && e.active(l.now())
}

// RevokedUntil implements auth.Revocations.
func (l *List) RevokedUntil(user string) (time.Time, bool) {
	r, revoked := l.Get(user)
	return r.Before, revoked
}

// filter yields the entries that are in force, or those that are not. It holds mu meanwhile.
func (l *List) filter(active bool) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		l.mu.RLock()
		defer l.mu.RUnlock()
		now := l.now()
		for _, e := range l.entries {
			if e.active(now) == active && !yield(e) {
				return
			}
		}
	}
}

// Count returns the number of revocations in force. It copies none, as an open dashboard asks every second.
func (l *List) Count() (n int64) {
	for range l.filter(true) {
		n++
	}
	return n
}

// Page returns at most size revocations, of the users whose names sort next after the given one.
func (l *List) Page(after string, size int) (page []Revocation) {
	entries := slices.DeleteFunc(slices.Collect(l.filter(true)), func(e entry) bool { return e.User <= after })
	slices.SortFunc(entries, func(a, b entry) int { return strings.Compare(a.User, b.User) })
	for _, e := range entries[:min(len(entries), size)] {
		page = append(page, e.Revocation)
	}
	return page
}

// CatchUp returns when this node's list has the change with the given revision.
func (l *List) CatchUp(ctx context.Context, revision uint64) error {
	return l.follower.CatchUp(ctx, revision)
}

// Revoke refuses a user's tokens that were issued until now. It does so for ttl, or for ever if ttl is 0, and takes
// nothing away from an earlier revocation. It returns the change's revision.
func (l *List) Revoke(ctx context.Context, user string, ttl time.Duration) (revision uint64, err error) {
	l.writing.Lock()
	defer l.writing.Unlock()
	if err := l.makeRoom(ctx, user); err != nil {
		return 0, err
	}
	before := slices.MaxFunc([]time.Time{time.Now(), l.streams.main.Now()}, time.Time.Compare)
	r := Revocation{User: user, Before: before.UTC().Truncate(time.Millisecond)}
	if ttl > 0 {
		r.Expires = r.Before.Add(ttl)
	}
	return l.update(ctx, user, func(old entry) (Revocation, bool) {
		if old.active(l.now()) {
			return widest(r, old.Revocation), true
		}
		return r, true
	})
}

// Extend makes a user's revocation cover a token that was issued at the given time, and last that much longer. It
// returns the change's revision, or 0 if the user is not revoked.
func (l *List) Extend(ctx context.Context, user string, issued time.Time) (revision uint64, err error) {
	return l.update(ctx, user, func(old entry) (Revocation, bool) {
		r := Revocation{User: user, Before: issued.UTC()}
		if !old.Expires.IsZero() {
			r.Expires = old.Expires.Add(issued.Sub(old.Before))
		}
		return widest(r, old.Revocation), old.active(l.now())
	})
}

// makeRoom purges the entries that expired first, if the list is full and does not have the user. Those that have
// expired count until they are purged.
func (l *List) makeRoom(ctx context.Context, user string) error {
	l.mu.RLock()
	_, listed := l.entries[user]
	excess := len(l.entries) + 1 - l.maxUsers.Max
	l.mu.RUnlock()
	if listed || excess <= 0 {
		return nil
	}
	expired := slices.SortedFunc(l.filter(false), func(a, b entry) int { return a.Expires.Compare(b.Expires) })
	if err := l.purge(ctx, expired[:min(excess, len(expired))]); err != nil {
		return err
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.maxUsers.Check(len(l.entries) + 1)
}

// Lift ends a user's revocation, and returns the change's revision, or 0 if there was none.
func (l *List) Lift(ctx context.Context, user string) (revision uint64, err error) {
	found := false // stays set across retries: an attempt whose answer was lost may have lifted it
	return l.update(ctx, user, func(old entry) (Revocation, bool) {
		found = found || old.active(l.now())
		return lifted(user), found
	})
}

// purge removes entries from the streams, and then from memory.
func (l *List) purge(ctx context.Context, expired []entry) error {
	for _, e := range expired {
		if err := l.streams.remove(ctx, e); err != nil {
			return err
		}
		l.mu.Lock()
		if l.entries[e.User].is(e) {
			delete(l.entries, e.User)
		}
		l.mu.Unlock()
	}
	return nil
}
