// Package revocations stores which users' earlier tokens are refused. Every node
// follows the stream and has the whole list in memory, so checking a token needs
// no call on the store.
//
// The stream has one subject for each user and keeps that subject's last record.
// A revocation is lifted by a record that has already expired. Any node purges
// expired records. A node that finds a record missing therefore cannot know what
// it said, and reads the whole stream again.
package revocations

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/backup"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// pollInterval is how soon a node that was cut off finds what it has missed.
	pollInterval            = time.Second
	purgeInterval           = time.Minute
	maxPendingAnnouncements = 4096
)

// Revocation refuses a user's tokens that were issued up to Before, until Expires.
type Revocation = backup.Revocation

// entry is a user's last record.
type entry struct {
	Revocation
	seq uint64
}

func (e entry) active(now time.Time) bool {
	return e.seq != 0 && (e.Expires.IsZero() || now.Before(e.Expires))
}

// List is one node's copy of the revocations. It is safe for concurrent use, and
// only the methods that take a context block.
type List struct {
	stream    stream
	follower  *log.Follower
	maxUsers  *limit.Limit
	onRevoked func(user string)

	mu      sync.RWMutex
	entries map[string]entry // by user

	writing sync.Mutex // keeps this node's own writes from passing the limit together
	stop    context.CancelFunc
	running sync.WaitGroup
}

// Open reads the list and follows it until Close. onRevoked hears of each later
// revocation once the list has it, and must not block.
func Open(ctx context.Context, s *store.Store, maxUsers *limit.Limit, onRevoked func(user string)) (_ *List, err error) {
	l := &List{maxUsers: maxUsers, onRevoked: onRevoked}
	if l.stream, err = openStream(ctx, s); err != nil {
		return nil, err
	}
	var end uint64
	if l.entries, end, err = l.stream.read(ctx); err != nil {
		return nil, err
	}
	l.follower = log.NewFollower(l.stream.Stream, end, (*handler)(l))
	running, stop := context.WithCancel(context.Background())
	follow, err := l.follower.Start(running, maxPendingAnnouncements, pollInterval)
	if err != nil {
		stop()
		return nil, err
	}
	l.stop = stop
	l.running.Go(follow)
	l.running.Go(func() { l.purgeRegularly(running) })
	return l, nil
}

// Close stops following.
func (l *List) Close() {
	l.stop()
	l.running.Wait()
}

// Get returns a user's revocation, if one is in force.
func (l *List) Get(user string) (r Revocation, revoked bool) {
	l.mu.RLock()
	e, found := l.entries[user]
	l.mu.RUnlock()
	return e.Revocation, found && e.active(time.Now())
}

// RevokedUntil implements auth.Revocations.
func (l *List) RevokedUntil(user string) (time.Time, bool) {
	r, revoked := l.Get(user)
	return r.Before, revoked
}

// filter returns the entries that are in force, or those that are not.
func (l *List) filter(active bool) (found []entry) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	now := time.Now()
	for _, e := range l.entries {
		if e.active(now) == active {
			found = append(found, e)
		}
	}
	return found
}

// Count returns the number of revocations in force. It copies none, as an open dashboard asks every second.
func (l *List) Count() (n int64) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	now := time.Now()
	for _, e := range l.entries {
		if e.active(now) {
			n++
		}
	}
	return n
}

// size also counts the entries that have expired since the last purge.
func (l *List) size() int {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return len(l.entries)
}

// Page returns at most size revocations, of the users whose names sort next after the given one.
func (l *List) Page(after string, size int) (page []Revocation) {
	entries := slices.DeleteFunc(l.filter(true), func(e entry) bool { return e.User <= after })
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

// Revoke stores r in place of the user's earlier revocation, and returns the change's revision.
func (l *List) Revoke(ctx context.Context, r Revocation) (revision uint64, err error) {
	l.writing.Lock()
	defer l.writing.Unlock()
	if _, replaces := l.Get(r.User); !replaces && l.size() >= l.maxUsers.Max {
		if err := l.purge(ctx); err != nil {
			return 0, err
		}
		if err := l.maxUsers.Check(l.size() + 1); err != nil {
			return 0, err
		}
	}
	revision, err = l.stream.update(ctx, r.User, func(old entry) (Revocation, bool) {
		if old.active(time.Now()) && old.Before.After(r.Before) { // another node's clock is ahead
			r.Before = old.Before
		}
		return r, true
	})
	if err != nil {
		return 0, err
	}
	return revision, l.CatchUp(ctx, revision)
}

// Lift ends a user's revocation, and returns the change's revision, or 0 if there was none.
func (l *List) Lift(ctx context.Context, user string) (revision uint64, err error) {
	found := false // stays set across retries: an attempt whose answer was lost may have lifted it
	revision, err = l.stream.update(ctx, user, func(old entry) (Revocation, bool) {
		found = found || old.active(time.Now())
		return Revocation{User: user, Expires: time.Unix(1, 0).UTC()}, found
	})
	if err != nil || revision == 0 {
		return 0, err
	}
	return revision, l.CatchUp(ctx, revision)
}

func (l *List) purgeRegularly(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(purgeInterval):
			_ = l.purge(ctx) // tried again next time
		}
	}
}

// purge removes the expired records from the stream, and then from memory.
func (l *List) purge(ctx context.Context) error {
	for _, e := range l.filter(false) {
		if err := l.stream.remove(ctx, e); err != nil {
			return err
		}
		l.mu.Lock()
		if l.entries[e.User].seq == e.seq {
			delete(l.entries, e.User)
		}
		l.mu.Unlock()
	}
	return nil
}

// handler is a List as its follower sees it.
type handler List

func (h *handler) Apply(record log.Record) error {
	e, err := decode(record)
	if err != nil {
		return err
	}
	h.mu.Lock()
	isNew := e.seq > h.entries[e.User].seq // a read of the whole stream may have gone further
	if isNew {
		h.entries[e.User] = e
	}
	h.mu.Unlock()
	if isNew && e.active(time.Now()) {
		h.onRevoked(e.User)
	}
	return nil
}

func (h *handler) Missing(ctx context.Context, seq uint64) (uint64, error) {
	end, err := h.reload(ctx)
	return max(seq, end), err
}

func (h *handler) Rewound(ctx context.Context, _ uint64) {
	if end, err := h.reload(ctx); err == nil { // else the follower calls again
		h.follower.Reset(end)
	}
}

func (h *handler) reload(ctx context.Context) (end uint64, err error) {
	entries, end, err := h.stream.read(ctx)
	if err != nil {
		return 0, err
	}
	changed := maps.Clone(entries)
	h.mu.Lock()
	old := h.entries
	h.entries = entries
	h.mu.Unlock()
	for user, e := range changed {
		if e.seq != old[user].seq && e.active(time.Now()) {
			h.onRevoked(user)
		}
	}
	return end, nil
}
