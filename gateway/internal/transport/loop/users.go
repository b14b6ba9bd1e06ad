package loop

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"sync/atomic"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// Removed is the reason for a connection whose user an operator has disconnected.
var Removed = Reason{1008, "user_removed", "the user was disconnected by the server"}

// SubscriptionEnded is what a client is told when an operator ends one of its subscriptions.
func SubscriptionEnded(topic string) error {
	return fmt.Errorf("the subscription to %q was ended by the server", topic)
}

// Subscriber is a Session whose subscriptions an operator can list and end.
type Subscriber interface {
	// Subscriptions returns the session's topics, queues or paths.
	Subscriptions() []string
	// EndSubscription ends one of them, and tells the client in the protocol's own way.
	EndSubscription(name string)
}

// UserObserver hears of the connections whose token has a subject. Its methods
// run on the connection's loop and must not block.
type UserObserver interface {
	// Revoked reports whether a grant has been revoked since it was admitted.
	Revoked(*auth.Grant) bool
	Connected(User)
	Disconnected(User)
}

// User is one connection of a subject. It is for use on that connection's loop.
type User struct {
	Conn *Conn
	userEntry
}

type userEntry struct {
	// Grant is the earliest issued of those that the connection has shown for the subject.
	Grant *auth.Grant

	hash   uint32 // of the subject, so that a search reads no other grant
	since  uint32 // Unix time
	serial uint64
	issued int64 // see LastIssued; Unix milliseconds
}

// Number tells the connection from all others of this server's run.
func (u User) Number() uint64 { return u.serial }

// Since returns when the connection was identified.
func (u User) Since() time.Time { return time.Unix(int64(u.since), 0) }

// LastIssued returns the latest "iat" that the connection has shown for the subject.
func (u User) LastIssued() time.Time { return time.UnixMilli(u.issued) }

// Protocol returns the connection's label in metrics.
func (u User) Protocol() string { return u.Conn.endpoint.Protocol }

// Subscriber returns the connection's session, or nil if that has no subscriptions to offer.
func (u User) Subscriber() Subscriber {
	s, _ := u.Conn.session.(Subscriber)
	return s
}

// userTable is a loop's connections whose token has a subject. Other connections
// have no entry and no field for one. An index by subject would double the
// memory, so the rare search reads the whole table.
type userTable struct {
	size    atomic.Int64 // of first; read by other goroutines
	serials uint64
	first   map[*Conn]userEntry
	// further is by subject, for a connection whose messages carry several users' tokens.
	further map[*Conn]map[string]userEntry
}

var subjectSeed = maphash.MakeSeed()

func hashSubject(subject string) uint32 { return uint32(maphash.String(subjectSeed, subject)) }

// Identify records that the current session acts for the grant's subject, if it
// has one. It closes the connection if the grant has been revoked meanwhile,
// or if the user has no room for it.
func (c *Conn) Identify(grant *auth.Grant) {
	l, subject := c.loop, grant.Subject()
	if subject == "" || l.server.Users == nil || !c.Open() {
		return
	}
	// Counted before the check: a revocation is either seen here, or its search visits this loop.
	t := &l.users
	t.size.Add(1)
	defer func() { t.size.Store(int64(len(t.first))) }()
	if l.server.Users.Revoked(grant) {
		c.Close(Removed)
		return
	}
	if over, ok := errors.AsType[*limit.Limit](c.Claim(grant)); ok {
		c.Close(refusedBy(over))
		return
	}
	entry, known := t.get(c, subject)
	if known {
		if grant.IssuedBefore(entry.Grant) {
			entry.Grant = grant
		}
		entry.issued = max(entry.issued, grant.Issued().UnixMilli())
		t.put(c, subject, entry)
		return
	}
	if most := l.server.Limits.Subscriptions; len(t.further[c]) >= most.Max {
		c.Close(OverLimit(most))
		return
	}
	t.serials++
	entry = userEntry{
		Grant: grant, hash: hashSubject(subject), since: uint32(time.Now().Unix()), issued: grant.Issued().UnixMilli(),
		serial: t.serials*uint64(len(l.server.Loops)) + uint64(l.index),
	}
	t.put(c, subject, entry)
	l.server.Users.Connected(User{c, entry})
}

// refusedBy is OverLimit for a refusal that has been counted.
func refusedBy(l *limit.Limit) Reason { return Reason{1008, l.Name(), l.Error()} }

func (t *userTable) get(c *Conn, subject string) (entry userEntry, known bool) {
	entry, known = t.first[c]
	if known && entry.Grant.Subject() != subject {
		entry, known = t.further[c][subject]
	}
	return entry, known
}

func (t *userTable) put(c *Conn, subject string, entry userEntry) {
	if t.first == nil {
		t.first, t.further = map[*Conn]userEntry{}, map[*Conn]map[string]userEntry{}
	}
	switch first, known := t.first[c]; {
	case !known || first.Grant.Subject() == subject:
		t.first[c] = entry
	case t.further[c] == nil:
		t.further[c] = map[string]userEntry{subject: entry}
	default:
		t.further[c][subject] = entry
	}
}

// forgetUser undoes Identify when the session ends.
func (c *Conn) forgetUser() {
	t := &c.loop.users
	entry, known := t.first[c]
	if !known {
		return
	}
	observer := c.loop.server.Users
	observer.Disconnected(User{c, entry})
	for _, entry := range t.further[c] {
		observer.Disconnected(User{c, entry})
	}
	delete(t.first, c)
	delete(t.further, c)
	t.size.Add(-1)
}

// EachUser calls visit for every connection of a subject, on that connection's
// loop, for one loop after another. It blocks, so no loop may call it. After an
// error, visit may still be called.
func (s *Server) EachUser(ctx context.Context, subject string, visit func(User)) error {
	for _, l := range s.Loops {
		if l.users.size.Load() == 0 {
			continue
		}
		done := make(chan struct{})
		l.Post(Func(func(l *Loop) {
			defer close(done)
			l.users.each(subject, visit)
		}), 0)
		select {
		case <-done:
		case <-s.Done():
			return ErrStopped
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// each lets visit close the connection.
func (t *userTable) each(subject string, visit func(User)) {
	hash := hashSubject(subject)
	for c, entry := range t.first {
		if entry.hash == hash && entry.Grant.Subject() == subject {
			visit(User{c, entry})
		}
	}
	for c, entries := range t.further {
		if entry, known := entries[subject]; known {
			visit(User{c, entry})
		}
	}
}
